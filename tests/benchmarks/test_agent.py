"""The whole agent: memory, processor time, start-up, and how cost grows with size."""

import gc
import sys
import threading
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from filterpy.kalman import KalmanFilter

from edge_agent.assets.summary import Summariser
from firmware_py import Gaussian
from firmware_py.switching import SwitchingFilter
from hil.plan import load_plan
from simulators.catalog import PLANTS
from simulators.registers import Register
from simulators.server import Listen, ModbusServer
from simulators.simulation import Simulation
from tests.support import exchanger, families
from tests.support.agent import Tank, tank_site
from tests.support.jump_model import drawn, jump_model
from tests.support.releases import plantwatch_of
from tests.support.system import PLANTWATCH, until
from tests.support.timing import at_most, cost, quickest, typical
from tools.demo.gateway import site_keys

pytestmark = pytest.mark.study


def kalman_works(states, readings):
    rng = np.random.default_rng(0)
    transition = 0.95 * np.linalg.qr(rng.normal(size=(states, states)))[0]
    observation, rows = rng.normal(size=(readings, states)), rng.normal(size=(1000, readings))
    process, noise = 0.1 * np.eye(states), np.eye(readings)

    def ours():
        belief = Gaussian(np.zeros(states), np.eye(states))
        for row in rows:
            belief.predict(transition, process)
            belief.update(observation, noise, row)
        return belief.mean

    def theirs():
        peer = KalmanFilter(states, readings)
        peer.x, peer.F, peer.H, peer.Q, peer.R = (
            np.zeros(states),
            transition,
            observation,
            process,
            noise,
        )
        for row in rows:
            peer.predict()
            peer.update(row)
        return peer.x

    np.testing.assert_allclose(ours(), theirs(), atol=1e-10)
    return ours, theirs


def test_a_kalman_step_beside_filterpys_and_at_ten_times_the_states():
    for states, ceiling in ((14, 1.6), (140, 1.1)):
        ours, peer = 1e3 * quickest(*kalman_works(states, 4))
        print(f"\n{states} states: {ours:.1f} us a step against {peer:.1f}")
        at_most(f"a Kalman step of {states} states, over filterpy's", ours / peer, ceiling, aim=1)


def test_ten_times_the_particles():
    inputs, readings, _ = drawn(model := jump_model(5, 2, 0.99), 300, 0)
    few, many = quickest(
        *(
            lambda n=n: exchanger.tracked(SwitchingFilter(model, n), inputs, readings)
            for n in (100, 1000)
        )
    )
    at_most("the time of 1,000 particles over that of 100", many / few, 10)


def kept_moving(own, registers, values):
    """A server whose values are renewed twice a second. Returns its url."""
    server = own(ModbusServer(Listen(), {1: registers}))
    server.publish(values())
    done = threading.Event()

    def run():
        while not done.wait(0.5):
            server.publish(values())

    threading.Thread(target=run, daemon=True).start()
    own(type("Stop", (), {"close": staticmethod(done.set)}))
    return f"tcp://127.0.0.1:{server.port}"


def started(start_agent, folder, keys):
    (site := folder / "site.toml").write_text(tomli_w.dumps(keys))
    return start_agent(site)


def processor_seconds(agent):
    tasks = Path(f"/proc/{agent.process.pid}/task").glob("*/schedstat")
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9


def test_the_agent_with_all_six_plants(own, broker, start_agent, tmp_path):
    keys = site_keys("s", "g", {plant: load_plan(f"{plant}/smoke") for plant in PLANTS})
    keys["mqtt"]["url"], keys["gateway"]["checkpoint_period"] = broker.url, 10
    motor = keys["devices"]["motor_pump"]["tags"]
    motor["amperes"], asset = motor.pop("current"), keys["assets"]["motor"]
    asset["tags"], asset["sensors"]["amperes"] = (
        {"current": "amperes"},
        asset["sensors"].pop("current"),
    )
    for name, plant in PLANTS.items():
        simulation = Simulation(plant.make, 0)
        keys["devices"][name]["url"] = kept_moving(
            own, plant.registers, lambda s=simulation: s.step().held
        )
    heard, agent = broker.subscribe(), started(start_agent, tmp_path, keys)
    time.sleep(40)
    status = agent.status()
    print(f"\nsix plants: {status['memory_mib']} MiB, and {status['memory_peak_mib']} at the peak")
    assert len({sent["asset"] for sent in heard.of("summary") if sent["values"]}) == 6
    at_most("MiB of the agent with all six plants", status["memory_mib"], 54, aim=50)


def test_the_agent_with_a_plain_site(own, broker, start_agent, tmp_path):
    agent = start_agent(tank_site(tmp_path, own(Tank()).port, broker.url))
    status = agent.status(lambda status: status["outbox"]["seq"] > 100)
    at_most("MiB of the agent with three fused sensors", status["memory_peak_mib"], 50)


def test_many_fusion_assets_at_one_hertz(own, broker, start_agent, tmp_path):
    rng, shares = np.random.default_rng(0), {}
    for count in (50, 500):
        tags = [f"t{n}" for n in range(2 * count)]
        registers = [Register(tag, 2 * n) for n, tag in enumerate(tags)]
        url = kept_moving(own, registers, lambda tags=tags: {t: rng.normal(20, 0.1) for t in tags})
        table = {at.signal: {"address": at.address, "type": "float32"} for at in registers}
        fusion = {"estimator": "fusion", "period": 1, "process_variance": 1e-4}
        sensor = {"variance": 0.01, "bias_variance": 1e-6}
        keys = {
            "gateway": {"site": "s", "id": f"g{count}", "state_dir": "state"},
            "mqtt": {"url": broker.url, "summary_period": 10},
            "devices": {"plc": {"url": url, "period": 1, "tags": table}},
            "assets": {
                f"a{n}": fusion | {"sensors": dict.fromkeys(tags[2 * n : 2 * n + 2], sensor)}
                for n in range(count)
            },
        }
        (folder := tmp_path / str(count)).mkdir()
        agent = started(start_agent, folder, keys)
        agent.status(lambda status: status["cycle"]["count"] > 5)
        before = processor_seconds(agent)
        time.sleep(40)
        share, status = (processor_seconds(agent) - before) / 40, agent.status()
        print(f"\n{count} assets: {share:.1%} of a core, {status['memory_peak_mib']} MiB")
        assert status["outbox"]["seq"] >= 4 * count and agent.stop() == 0
        shares[count] = share
    at_most("% of a core for 500 fusions at 1 Hz", 100 * shares[500], 14, aim=10)
    at_most("MiB for 500 fusions", status["memory_peak_mib"], 80)
    at_most("the time of 500 fusions over that of 50", shares[500] / shares[50], 13, aim=10)


def test_from_the_start_to_the_first_estimate(own, broker, start_agent, tmp_path_factory):
    tank, modules = own(Tank()), "numpy, paho.mqtt.client, msgspec, sqlite3, tomllib, argparse"

    def starting(command):
        site = tank_site(tmp_path_factory.mktemp("start"), tank.port, broker.url, period=1)
        heard, agent = broker.subscribe(), start_agent(site, command=command)
        until(lambda: any(summary["values"] for summary in heard.of("summary")))
        seconds = processor_seconds(agent)
        agent.stop()
        return seconds

    def importing():
        return cost(sys.executable, "-c", f"import {modules}, os; os._exit(0)").seconds

    turns = [(starting(PLANTWATCH), starting(plantwatch_of("0.2")), importing()) for _ in range(4)]
    ours, released, imports = typical(turns)
    print(f"\nprocessor seconds: {ours:.2f}; release 0.2, {released:.2f}; imports, {imports:.2f}")
    at_most("the time to a first estimate, over release 0.2's", ours / released, 1.7, aim=1)
    at_most("the same, over the dependencies' imports", ours / imports, 4, aim=1.5)


@pytest.mark.parametrize("name", families.SITES)
def test_memory_is_flat_after_warming_up(name):
    asset, rows, marks = families.asset_of(name), list(families.samples(name, 3000)), []
    summariser = Summariser(asset, 60)
    tracemalloc.start()
    for k, (now, values) in enumerate(rows, 1):
        if summariser.add(now, asset.step(now, values).report):
            summariser.close({})
        if not k % 1000:
            gc.collect()
            marks.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    # One float kept from each step would be three times the ceiling.
    at_most(f"kB more heap for {name} after 2,000 more steps", (marks[2] - marks[0]) / 1e3, 16)
