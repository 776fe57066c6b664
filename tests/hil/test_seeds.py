"""One scenario on many seeds, side by side."""

import json
import os
import shlex
import signal
import uuid

import pytest

from edge_agent.assets.engine import Engine
from edge_agent.site.file import load_site
from hil.broker import free_port
from tests.support.system import PLANTWATCH, Background, plantwatch, processes_with, until

# On seed 6 both gauges read 1 too high.
PLANT = """
import os
from simulators import Instrument


class Tank:
    period, inputs, faults = 1.0, {}, ["crash"]

    def __init__(self, rng):
        bias = float(rng.bit_generator.seed_seq.entropy == 6)
        self.instruments = [Instrument(name, "level", noise_sd=0.1, bias=bias) for name in "ab"]

    def step(self, inputs, faults):
        if faults:
            os._exit(11)
        return {"level": 5.0}
"""
SITE = """
gateway = { site = "works", id = "tank" }
mqtt = { url = "mqtt://127.0.0.1:1883", summary_period = 1 }
computed = { c = "a / 2 + b / 2" }
serve = { url = "tcp://127.0.0.1:PORT", registers = { "tank.value" = { address = 0 } } }
[devices.plc]
url = "tcp://192.0.2.1:502"
tags = { a = { address = 0, type = "float32" }, b = { address = 2, type = "float32" } }
[assets.tank]
estimator = "fusion"
period = 1
process_variance = 0.001
sensors = { a = { variance = 0.01 }, c = { variance = 0.01 } }
"""
SCENARIO = """
plant = "seeded_tank:Tank"
site = "site.toml"
seed = 5
duration = 40
faults = [{ target = "b", kind = "dropout", start = 20 }]
checks = [
  { kind = "error", estimate = "tank.value", truth = "level", max_rmse = 0.5 },
  { kind = "alarm", source = "c", reason = "no_data", after = 20, within = 15 },
]
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "seeded_tank.py").write_text(PLANT)
    (tmp_path / "site.toml").write_text(SITE.replace("PORT", str(free_port())))
    (path := tmp_path / "a tank.toml").write_text(SCENARIO)
    return path


def test_a_sweep_gives_the_rate_the_spread_and_a_command_that_fails_again(scenario, tmp_path):
    said = plantwatch("hil", scenario, "--seeds", 3, "--jobs", 3, "--report", tmp_path, status=1)
    assert "2 of 3 seeds pass (67%; 5 to 7)" in said
    assert "a constant would pass on 3 of 3 seeds" in said
    run = json.loads((tmp_path / "run.json").read_text())
    (sweep,) = run["sweeps"]
    error = sweep["spreads"][2]
    assert error["least"]["value"] < error["median"]["value"] < 0.1
    assert error["most"]["value"] == pytest.approx(1, abs=0.1)
    hashes = {each["setup_hash"] for each in run["scenarios"]}
    assert hashes == {Engine(load_site(tmp_path / "site.toml")).setup_hash}

    (failure,) = sweep["failures"]
    assert failure["seed"] == 6
    assert "--seed 6" in (tmp_path / "report.html").read_text()
    assert failure["problems"][0] in plantwatch(*shlex.split(failure["command"])[1:], status=1)


def test_a_plant_that_takes_its_process_down_is_an_error_of_that_run(scenario):
    scenario.write_text(SCENARIO.replace('"b", kind = "dropout"', '"plant", kind = "crash"'))
    said = plantwatch("hil", scenario, "--seeds", 2, "--jobs", 2, status=2, env=in_folder(scenario))
    assert said.count("crashed, with status 11") == 2


def in_folder(scenario, **more):
    return os.environ | {"TMPDIR": str(scenario.parent), **more}


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_leaves_no_process(scenario, tmp_path, own, how):
    scenario.write_text(SCENARIO.replace("duration = 40", "duration = 1e6"))
    command, mark = [*PLANTWATCH, "hil", scenario, "--seeds", 4, "--jobs", 2], uuid.uuid4().hex
    environment = in_folder(scenario, MARK=mark)
    rig = own(Background(command, tmp_path / "log", env=environment, start_new_session=True))
    until(lambda: len(list(tmp_path.glob("*/state/checkpoint.msgpack"))) == 2)
    os.killpg(rig.process.pid, how)
    assert rig.process.wait(30) == (-9 if how == signal.SIGKILL else 130)
    until(lambda: not processes_with(mark))
    assert "Traceback" not in rig.output
    assert how == signal.SIGKILL or not list(tmp_path.glob("plantwatch-*"))


def test_an_interrupted_run_reports_what_had_ended_and_does_not_pass(scenario, tmp_path, own):
    (endless := tmp_path / "endless.toml").write_text(SCENARIO.replace("= 40", "= 1e6"))
    command = [*PLANTWATCH, "hil", scenario, endless, "--jobs", 1, "--report", tmp_path / "out"]
    environment = in_folder(scenario, PYTHONUNBUFFERED="1")
    rig = own(Background(command, tmp_path / "log", env=environment, start_new_session=True))
    until(lambda: "PASS" in rig.output and list(tmp_path.glob("*/state/checkpoint.msgpack")), 120)
    os.killpg(rig.process.pid, signal.SIGINT)
    assert rig.process.wait(120) == 130
    run = json.loads((tmp_path / "out/run.json").read_text())
    assert [each["verdict"] for each in run["scenarios"]] == ["PASS"]
    assert (run["verdict"], len(run["not_run"])) == ("ERROR", 1)
    assert "The run was interrupted" in (tmp_path / "out/report.html").read_text()
    assert 'errors="1"' in (tmp_path / "out/junit.xml").read_text()
