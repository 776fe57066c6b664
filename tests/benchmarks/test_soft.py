"""What a soft sensor costs: its step, its fit and its checkpoint, and a replay beside release 0.2."""

import sys

import numpy as np
import pytest

from firmware_py import LateSample, Monitor
from firmware_py.soft import Lab, LabCorrection, SoftSensor
from recipes.neural import simulated_rows
from tests.support.neural import FROZEN, neural
from tests.support.releases import plantwatch_of
from tests.support.soft import INPUTS, kiln, kiln_fit, lagged, log_of, wander, write
from tests.support.system import ROOT
from tests.support.timing import at_least, at_most, cost, quickest, typical
from tools.evaluate.replay import replay
from tools.fit.soft import SoftOptions, fit

pytestmark = pytest.mark.study
STEPS = 1000
OURS = ["env", f"PYTHONPATH={ROOT}", sys.executable, "-P", "-m", "tools"]
LAB = ["--reference", "lab", "--sampled-at", "drawn", "--name", "kiln"]
CHECKPOINT = """
import sys
from pathlib import Path
from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import read_tidy_log
from edge_agent.site.file import load_site
from edge_agent.state import checkpoint

engine, log = Engine(load_site(Path(sys.argv[1]))), read_tidy_log(Path(sys.argv[2]))
for time, values in log.part(slice(5000)).rows(log.tags):
    engine.step(time, values)
Path(sys.argv[3]).write_bytes(checkpoint.pack(engine.assets))
"""


def test_a_soft_sensors_step_and_a_corrections_beside_a_neural_filters():
    (inputs, truth), rows, none = kiln(1, STEPS), simulated_rows("utsg", 1, STEPS), np.zeros(0)

    def soft(every):
        monitor = Monitor(SoftSensor(kiln_fit().details.model, Lab("lab", 20)))
        for i, (row, lab) in enumerate(zip(inputs, truth.tolist(), strict=True), 1):
            monitor.step(none, row, 1, [] if i % every else [LateSample(lab, 0)])

    def generator(corrected):
        own = neural("utsg", FROZEN)
        correction = LabCorrection(own.signals, "void", Lab("lab", 600)) if corrected else None
        monitor = Monitor(own, correction=correction)
        for given, readings in zip(rows.inputs, rows.readings, strict=True):
            monitor.step(readings, given)

    works = (
        lambda: soft(10**9),
        lambda: soft(5),
        lambda: generator(False),
        lambda: generator(True),
    )
    step, learning, alone, corrected = 1e6 / STEPS * quickest(*works)
    result = 5 * (learning - step)
    print(f"\na soft step {step:.0f} us, and a result {result:.0f} us more")
    print(f"a neural step {alone:.0f} us, and {corrected:.0f} us with a correction")
    at_most("a soft sensor's step, over a neural filter's", step / alone, 0.5)
    at_most("a lab result, in a soft sensor's steps", result / step, 50)
    at_most("a neural step with a correction, over one without", corrected / alone, 1.9)


@pytest.fixture(scope="module")
def kilns(tmp_path_factory):
    """Minute rows with a lab result every four hours, and each release's own fit to them."""
    folder = tmp_path_factory.mktemp("kilns")
    for name, seed, rows in (("early", 0, 30_000), ("later", 1, 100_000)):
        write(log_of(*kiln(seed, rows), every=240, late=60), folder / f"{name}.csv")
    for name, command in (("ours", OURS), ("released", plantwatch_of("0.2"))):
        flags = ["--inputs", ",".join(INPUTS), *LAB, "--out", folder / name]
        cost(*command, "fit", "soft", folder / "early.csv", *flags)
    return folder


def test_a_replay_and_a_backtest_beside_the_replay_of_release_0_2(kilns):
    later, out, site = kilns / "later.csv", kilns / "out.csv", kilns / "ours/site.toml"
    commands = (
        [*plantwatch_of("0.2"), "replay", kilns / "released/site.toml", later, "--out", out],
        [*OURS, "replay", site, later, "--out", out],
        [*OURS, "backtest", site, later],
    )
    seconds = [[cost(*command).seconds for command in commands] for _ in range(5)]
    released, replay, backtest = typical(seconds)
    print(f"\n100,000 rows: {released:.1f} s in 0.2, {replay:.1f} s, and {backtest:.1f} s to score")
    at_least("a soft sensor's replay, times as fast as in 0.2", released / replay, 0.8, aim=1.5)
    at_least("its backtest, times as fast as that", released / backtest, 0.8, aim=1.5)


def test_ten_times_the_inputs():
    def stepping(count):
        rng = np.random.default_rng(2)
        hidden = np.transpose([wander(rng, 2000) for _ in range(3)])
        inputs = hidden @ rng.normal(size=(3, count)) + 0.05 * rng.normal(size=(2000, count))
        log = log_of(inputs, hidden[:, 0], 20, 5, 0.1, names := [f"u{i}" for i in range(count)])
        options = SoftOptions(name="x", inputs=names, reference="lab", sampled_at="drawn")
        site = fit(log, options).model.site()
        return lambda: replay(site, log)

    few, many = quickest(stepping(5), stepping(50), turns=3)
    at_most("a soft sensor's replay with 50 inputs, over one with 5", many / few, 2.5)


def test_a_checkpoint_beside_that_of_release_0_2(kilns):
    sizes = []
    for name, command in (("ours", OURS), ("released", plantwatch_of("0.2"))):
        out = kilns / f"{name}.checkpoint"
        cost(*command[:-2], "-c", CHECKPOINT, kilns / name / "site.toml", kilns / "later.csv", out)
        sizes.append(out.stat().st_size)
    print(f"\na checkpoint has {sizes[0]:,} bytes, and had {sizes[1]:,}")
    at_most("a soft sensor's checkpoint, over that of 0.2", sizes[0] / sizes[1], 0.75)


def test_a_fit_of_ten_thousand_rows_and_thirty_inputs_beside_that_of_release_0_2(tmp_path):
    rng = np.random.default_rng(1)
    hidden = np.transpose([wander(rng, 10_000) for _ in range(12)])
    inputs = np.hstack([hidden[:, :3], hidden @ rng.normal(size=(12, 27))])
    inputs += 0.05 * rng.normal(size=inputs.shape)
    truth = 2 * lagged(hidden[:, 0], 17, 5) - lagged(hidden[:, 1], 0, 30)
    names = [f"u{i}" for i in range(30)]
    log = write(log_of(inputs, truth, 20, 5, 0.2, names), tmp_path / "log.csv")
    ours, released = (
        cost(*command, "fit", "soft", log, "--inputs", ",".join(names), *LAB, "--out", out).seconds
        for command, out in ((OURS, tmp_path / "a"), (plantwatch_of("0.2"), tmp_path / "b"))
    )
    print(f"\na fit takes {ours:.1f} s, and took {released:.1f} s")
    at_most("a soft sensor's fit, over that of 0.2", ours / released, 1.9)
