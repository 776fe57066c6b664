"""An FMU as the rig's plant."""

import json
import math
import re
from contextlib import closing

import pytest

from edge_agent.common.errors import InputError
from hil.plan import load_plan
from simulators.fmu import FmuPlant, Variable, read_fmu
from tests.support.fmu import build_tank, repacked
from tests.support.system import plantwatch

DEVICE = """
[gateway]
site = "works"
id = "tank"
[mqtt]
url = "mqtt://127.0.0.1:1883"
summary_period = 1
[devices.plc]
url = "tcp://192.0.2.1:502"
[devices.plc.tags]
"""
FUSED = f"""{DEVICE}
a = {{ address = 0, type = "float32" }}
b = {{ address = 2, type = "float32" }}
[assets.tank]
estimator = "fusion"
period = 1
process_variance = 0.02
sensors = {{ a = {{ variance = 0.01, bias_variance = 1e-8 }}, b = {{ variance = 0.01, bias_variance = 1e-8 }} }}
"""
CONTROLLED = f"""{DEVICE}
a = {{ address = 0, type = "float32" }}
heat = {{ address = 2, type = "float32" }}
allowed = {{ address = 4 }}
demand = {{ address = 6, type = "float32", writable = true }}
beat = {{ address = 8, writable = true }}
[assets.tank]
estimator = "switching"
period = 1
model_file = "model.json"
[assets.tank.control]
measured = "a"
actuator = "heat"
setpoint = 35
range = [0, 100]
max_rate = 5
output = "demand"
heartbeat = "beat"
permissive = "allowed"
"""
WATCHED = """
fmu = "Tank.fmu"
site = "site.toml"
period = 1
duration = 120
parameters = { lag = 10 }
instruments = { a = { of = "temperature", noise = 0.1 }, b = { of = "temperature", noise = 0.1 } }
stimuli = [{ input = "heat", kind = "step", size = 4, start = 21 }]
faults = [{ target = "plant", kind = "lid", size = -1, start = 61 }]
checks = [{ kind = "error", estimate = "tank.value", truth = "temperature", max_rmse = 0.15 }]
"""
LOOP = """
fmu = "Tank.fmu"
site = "site.toml"
period = 1
duration = 400
instruments = { a = { of = "temperature", noise = 0.005 } }
signals = { demand = "heat", allowed = 1 }
faults = [{ target = "plant", kind = "draught", size = 1, start = 200 }]
checks = [
  { kind = "response", signal = "temperature", target = 35, end = 199, max_overshoot = 0.1, max_settling = 100 },
  { kind = "writes", tag = "demand", start = 150, end = 200, range = [29, 31] },
  { kind = "writes", tag = "demand", start = 350, range = [31, 33] },
  { kind = "no_other_alarm" },
]
"""


@pytest.fixture(scope="module", params=[2, 3], ids="FMI {}".format)
def fmu(request, tmp_path_factory):
    return build_tank(tmp_path_factory.mktemp("fmu"), request.param)


def scenario(folder, fmu, text=WATCHED, site=FUSED, change=lambda *member: member):
    repacked(fmu, folder / "Tank.fmu", change)
    (folder / "site.toml").write_text(site)
    (path := folder / "scenario.toml").write_text(text)
    return path


def test_parameters_stimuli_and_faults_move_an_fmu_as_its_equation_says(tmp_path, fmu):
    plantwatch("hil", scenario(tmp_path, fmu), "--report", tmp_path)
    (trace,) = json.loads((tmp_path / "run.json").read_text())["scenarios"][0]["traces"]

    def risen(seconds):
        return 1 - math.exp(-max(seconds, 0) / 10)

    expected = [30 + 2 * risen(time - 20) - 3 * risen(time - 60) for time in range(121)]
    assert trace["truth"] == pytest.approx(expected)


def with_alias(name, data):
    """FMI 3 has an element for it, and in FMI 2 an alias is a variable with the same reference."""
    if name.endswith(".xml"):
        data = re.sub(
            rb'(<Float64 name="heat"[^>]*)/>', rb'\1><Alias name="power"/></Float64>', data
        )
        if heat := re.search(rb'<ScalarVariable name="heat".*?</ScalarVariable>', data, re.DOTALL):
            data = data.replace(b"</ModelV", heat[0].replace(b"heat", b"power") + b"</ModelV")
        assert b"power" in data
    return name, data


@pytest.mark.parametrize("name", ["heat", "power"])
def test_an_input_with_an_alias_is_moved_by_either_name(tmp_path, fmu, name):
    repacked(fmu, tmp_path / "Tank.fmu", with_alias)
    with closing(FmuPlant(read_fmu(tmp_path / "Tank.fmu"), 1000, [], {})) as plant:
        plant.step(plant.inputs, {})
        truth = plant.step(plant.inputs | {name: 50}, {"power": 10})
    assert (truth["heat"], truth["power"], truth["temperature"]) == pytest.approx((60, 60, 50))


@pytest.mark.parametrize(
    ("kind", "least", "most"),
    [("UInt8", 0, 255), ("Int16", -32768, 32767), ("Integer", -(2**31), 2**31 - 1)],
)
def test_a_number_that_a_type_cannot_hold_is_refused_and_not_wrapped(kind, least, most):
    fitted = Variable(0, kind, "input", 0).fitted
    assert [fitted(least - 0.2), fitted(most + 0.2)] == [least, most]
    assert [fitted(least - 1), fitted(most + 1), fitted(math.nan)] == [None] * 3


def test_the_agent_closes_a_loop_round_an_fmu_and_rejects_a_draught(tmp_path, fmu):
    """At rest the tank is at 20 + heat / 2 - draught, so 35 takes 30 of heat, and then 32."""
    keep = math.exp(-1 / 20)
    arrays = {
        "switching": [[1]], "transition": [[[keep]]], "input_gain": [[[[(1 - keep) / 2]]]],
        "dead_steps": [[0]], "offset": [[20 * (1 - keep)]], "process_noise": [[[0.01]]],
        "observation": [[[1]]], "sensor_noise": [[[2.5e-5]]],
        "initial_mean": [30], "initial_covariance": [[1]],
    }  # fmt: skip
    names = {"inputs": ["heat"], "outputs": ["a"], "modes": ["only"]}
    model = {"version": 1, "period": 1, **names, "arrays": arrays}
    (tmp_path / "model.json").write_text(json.dumps(model))
    assert "1 PASS" in plantwatch("hil", scenario(tmp_path, fmu, LOOP, CONTROLLED))


def test_an_fmu_that_fails_is_an_error_of_the_rig_in_its_own_words(tmp_path, fmu):
    path = scenario(tmp_path, fmu, WATCHED.replace("size = 4,", "size = 4000,"))
    said = plantwatch("hil", path, "--seeds", 2, "--jobs", 2, status=2)
    assert "0 of 2 seeds" in said
    assert "at 21 s" in said
    assert "boiled dry" in said


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('a = { of = "temperature"', 'a = { of = "temperatur"', "did you mean 'temperature'?"),
        ("lag = 10", "lags = 10", "has no parameter 'lags'; did you mean 'lag'?"),
        ('"Tank.fmu"', '"Tonk.fmu"', "Tonk.fmu cannot be read: No such file"),
        ('"Tank.fmu"', '"site.toml"', "is not an FMU"),
        ('fmu = "Tank.fmu"', 'plant = "rwgs"', "go with an fmu"),
    ],
)
def test_a_wrong_name_is_refused_before_the_fmu_is_run(tmp_path, fmu, old, new, message):
    with pytest.raises(InputError, match=r"scenario\.toml: ") as caught:
        load_plan(str(scenario(tmp_path, fmu, WATCHED.replace(old, new))))
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda n, b: None if "linux" in n else (n, b),
            r"is built for \S*win\S*, and this machine",
        ),
        (lambda n, b: None if "binaries" in n else (n, b), "has no binary"),
        (lambda n, b: (n, b"MZ" if n.endswith(".so") else b), "Failed to load shared library"),
        (lambda n, b: (n, b.replace(b"CoSimulation", b"ModelExchange")), "for co-simulation"),
        (lambda n, b: (n, b[:200] if n.endswith(".xml") else b), "xml cannot be read"),
        (lambda n, b: (f"Tank/{n}", b), "no modelDescription.xml at its top"),
    ],
)
def test_an_fmu_that_cannot_run_here_gets_a_plain_error(tmp_path, fmu, change, message):
    with pytest.raises(InputError, match=message):
        load_plan(str(scenario(tmp_path, fmu, change=change)))
