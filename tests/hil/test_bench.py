"""Real time, a user's own plant, and agents that the rig did not start."""

import pytest

from hil import assert_passes, run_scenario
from hil.broker import free_port
from tests.support.agent import tank_site
from tests.support.system import PtyPair, plantwatch

PLANT = """
from simulators import Instrument

class Tank:
    period = 0.1
    inputs = {"heat": 20.0}
    faults = ["leak"]
    instruments = [Instrument(name, "temperature", noise_sd=0.1) for name in "abc"]

    def __init__(self, rng):
        self.temperature = 20.0

    def step(self, inputs, faults):
        self.temperature += 0.01 * (inputs["heat"] - faults.get("leak", 0) - self.temperature)
        return {"temperature": self.temperature}
"""
SCENARIO = """
plant = "bench_tank:Tank"
site = "site.toml"
duration = 6
stimuli = [{ input = "heat", kind = "sine", size = 0.5, period = 5 }]
faults = [
  { target = "b", kind = "bias", size = 4, start = 1.5 },
  { target = "plant", kind = "leak", start = 3 },
]
checks = [
  { kind = "error", estimate = "tank.value", truth = "temperature", start = 1, max_abs = 0.4, min_data = 0.5 },
  { kind = "alarm", source = "b", after = 1.4, within = 4 },
  { kind = "no_other_alarm" },
  { kind = "sequence" },
]
"""
CLOCK = """
[devices.plc.tags.scan]
address = 10
type = "uint32"
scale = 0.1
offset = 1.7e9
[devices.plc.tags.echo]
address = 12
type = "uint32"
scale = 0.1
offset = 1.7e9
writable = true
[clock]
tag = "scan"
acknowledge = "echo"
poll_period = 0.001
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "bench_tank.py").write_text(PLANT)
    (path := tmp_path / "scenario.toml").write_text(SCENARIO)
    return path


def bench(folder, serve, broker_url, keys=""):
    (path := folder / "bench.toml").write_text(
        f'{keys}\nserve = {{ plc = "{serve}" }}\nmqtt = {{ url = "{broker_url}" }}'
    )
    return path


def test_one_scenario_runs_on_both_clocks_and_real_time_reports_its_jitter(scenario, tmp_path):
    tank_site(tmp_path, 1, "mqtt://127.0.0.1:1", period=0.1)
    stepped, real = run_scenario(scenario), run_scenario(scenario, real_time=True)
    assert_passes(stepped)
    assert_passes(real)
    assert (stepped.clock, stepped.timing.jitter_max_s) == ("lockstep", None)
    assert real.timing.wall_s >= 6
    assert real.timing.jitter_max_s >= real.timing.jitter_mean_s > 0
    assert real.timing.overruns is not None


@pytest.mark.parametrize("line", ["tcp", "serial", "lockstep"])
def test_an_agent_that_the_rig_did_not_start_is_judged(
    scenario, tmp_path, broker, own, start_agent, line
):
    port, lockstep = free_port(), line == "lockstep"
    site = tank_site(tmp_path, port, broker.url, period=0.1, more=CLOCK * lockstep)
    serve = f"tcp://127.0.0.1:{port}"
    if line == "serial":
        cable = own(PtyPair(tmp_path))
        site.write_text(site.read_text().replace(serve, f"rtu://{cable.near}?parity=N"))
        serve = f"rtu://{cable.far}?parity=N"
    start_agent(site).says("connected")
    record = run_scenario(
        scenario, bench=bench(tmp_path, serve, broker.url, 'clock = "lockstep"' * lockstep)
    )
    assert_passes(record)
    assert "the gateway runs this site file" in [check.name for check in record.checks]


def test_an_agent_that_publishes_nothing_fails_every_check(scenario, tmp_path, broker, start_agent):
    port = free_port()
    start_agent(tank_site(tmp_path, port, f"mqtt://127.0.0.1:{free_port()}", period=0.1))
    wired = bench(tmp_path, f"tcp://127.0.0.1:{port}", broker.url)
    said = plantwatch("hil", scenario, "--bench", wired, status=1)
    assert (
        "The agent polled, but published no summary of tank under plantwatch/v1/works/gw/" in said
    )
    assert "  PASS" not in said


def test_a_bench_with_no_broker_or_no_gateway_is_an_error_and_not_a_failure(
    scenario, tmp_path, broker
):
    tank_site(tmp_path, 1, broker.url, period=0.1)
    serve = f"tcp://127.0.0.1:{free_port()}"
    for url, message in (
        (f"mqtt://127.0.0.1:{free_port()}", "cannot reach"),
        (broker.url, "no gateway polled"),
    ):
        record = run_scenario(scenario, bench=bench(tmp_path, serve, url, "wait = 0.3"))
        with pytest.raises(RuntimeError, match=message):
            assert_passes(record)
