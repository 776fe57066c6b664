"""The rig, shown to pass what is right and to fail what is wrong."""

import json
import os
import signal
import uuid
from xml.etree import ElementTree

import pytest

from edge_agent.common.errors import InputError
from hil import assert_passes, run_scenario
from hil.plan import BUILT_IN, built_in_names, load_plan
from tests.support.polymer import SITE
from tests.support.system import PLANTWATCH, Background, plantwatch, processes_with, until

SMOKE = (BUILT_IN / "polymer_feed" / "smoke.toml").read_text()
SHORT = """
plant = "polymer_feed"
site = "site.toml"
duration = 6000
inputs = { grade = 12 }
"""
ERROR = '{ kind = "error", estimate = "feed.value", truth = "composition", max_rmse = 0.45 }'


def scenario(folder, more, *edits, checks=ERROR):
    text = SITE.read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new, 1)
    (folder / "site.toml").write_text(text)
    (path := folder / "scenario.toml").write_text(f"{SHORT}checks = [{checks}]\n{more}")
    return path


@pytest.mark.parametrize("name", built_in_names())
def test_every_built_in_scenario_passes_and_no_constant_would(name):
    assert_passes(record := run_scenario(name))
    assert not record.warnings()


def test_one_seed_gives_identical_estimates_twice_and_another_does_not(tmp_path):
    path = scenario(
        tmp_path, 'faults = [{ target = "agent", kind = "killed", start = 900, duration = 90 }]'
    )
    first, second, other = (run_scenario(path, seed=seed) for seed in (8, 8, 9))
    assert len(first.traces[0].value) > 95
    assert first.traces == second.traces
    assert first.traces[0].value != other.traces[0].value


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (
            'order = "CDAB"',
            'order = "ABCD"',
            'The word order is wrong: that is these registers read as ABCD. Set order = "CDAB"',
        ),
        ("scale = 0.01", "scale = 0.1", "scale = 0.1 where the PLC has 0.01"),
        (
            '"input", address = 4',
            '"input", address = 5',
            "never read (quality: refused). The site file has address = 5 where the PLC has 4",
        ),
    ],
)
def test_a_wrong_register_in_the_site_fails_and_is_pointed_at(tmp_path, old, new, cause):
    assert cause in plantwatch(
        "hil", scenario(tmp_path, 'registers = "plant"', (old, new)), status=1
    )


def test_a_misspelt_choice_of_registers_is_told_the_choices(tmp_path):
    with pytest.raises(InputError, match=r'registers: give "site", "plant" or a site file.*PLANT'):
        load_plan(str(scenario(tmp_path, 'registers = "PLANT"')))


def test_a_type_too_small_for_the_signal_fails_even_at_the_sites_own_registers(tmp_path):
    record = run_scenario(scenario(tmp_path, "", ("scale = 0.01", "scale = 0.0001")))
    with pytest.raises(AssertionError, match=r"int16 with a scale of 0\.0001 cannot hold that"):
        assert_passes(record)


def test_a_mistuned_estimator_fails_and_is_called_so(tmp_path):
    step = 'stimuli = [{ input = "grade", kind = "step", size = 6, start = 1500 }]'
    tuning = ("process_variance = 0.003", "process_variance = 1e-7\nadapt = false")
    said = plantwatch(
        "hil", scenario(tmp_path, step, tuning), "--report", tmp_path / "out", status=1
    )
    assert "mistuned: process_variance" in said
    run = json.loads((tmp_path / "out" / "run.json").read_text())
    assert (run["version"], run["verdict"]) == (1, "FAIL")
    suites = ElementTree.parse(tmp_path / "out" / "junit.xml").getroot()
    assert [suites.get(key) for key in ("tests", "failures", "errors")] == ["3", "1", "0"]


def test_a_fault_that_falls_between_two_readings_is_an_error_of_the_rig(tmp_path):
    fault = 'faults = [{ target = "gc1", kind = "spike", size = 5, start = 3025, duration = 10 }]'
    said = plantwatch("hil", scenario(tmp_path, fault), status=2)
    assert "ERROR" in said
    assert "'gc1 spike 5' at 3025 s was never applied" in said


def test_a_site_with_other_names_types_and_lines_is_served_as_it_is(tmp_path):
    analyser = """
[devices.analyser]
url = "rtu:///dev/ttyUSB0?baud=9600"
unit_id = 7
period = 30
[devices.analyser.tags]
"AT-101" = { address = 40, type = "int32", order = "DCBA", scale_factor = "sf", quality = "ok", new_counter = "n" }
sf = { address = 43, type = "int16" }
ok = { table = "coil", address = 9 }
n = { table = "input", address = 0 }
spare = { address = 99 }
[assets.feed]"""
    edits = [("[assets.feed]", analyser), ("gc2 = { variance", '"AT-101" = { variance')]
    signals = 'signals = { "AT-101" = "gc2", sf = -3, spare = 5 }'
    record = run_scenario(scenario(tmp_path, signals, *edits))
    assert_passes(record)
    assert int(record.checks[1].measured.split()[-1]) > 390


def test_a_recorded_log_can_be_the_plant_with_faults_laid_over_it(tmp_path):
    plantwatch(
        "simulate", "polymer_feed", "--steps", 601, "--seed", 6, "--out", tmp_path / "log.csv"
    )
    text = SMOKE.replace(
        'plant = "polymer_feed"\nregisters = "plant"', f'log = "log.csv"\nsite = "{SITE}"'
    )
    text = text.replace("inputs = { grade = 12 }", "").replace(
        '"composition"', '"truth.composition"'
    )
    text = "\n".join(line for line in text.splitlines() if 'target = "plant"' not in line)
    (path := tmp_path / "scenario.toml").write_text(text)
    assert_passes(run_scenario(path))


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_rig_leaves_no_process_and_so_no_port(tmp_path, own, how):
    mark = uuid.uuid4().hex
    environment = os.environ | {"MARK": mark, "TMPDIR": str(tmp_path)}
    command = [*PLANTWATCH, "hil", "polymer_feed/grade_transition"]
    rig = own(Background(command, tmp_path / "log", env=environment, start_new_session=True))
    until(lambda: list(tmp_path.glob("*/state/checkpoint.msgpack")))
    assert len(processes_with(mark)) == 3
    # A terminal sends Ctrl-C to the whole group.
    (os.killpg if how == signal.SIGINT else os.kill)(rig.process.pid, how)
    assert rig.process.wait(30) == (-9 if how == signal.SIGKILL else 130)
    until(lambda: not processes_with(mark))
    assert "Traceback" not in rig.output
    assert how == signal.SIGKILL or not list(tmp_path.glob("plantwatch-*"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"polymer_feed"', '"polymer_fed"', "did you mean 'polymer_feed'?"),
        ('target = "nir"', 'target = "nri"', "faults[1]: unknown target 'nri'"),
        ('"bias"', '"garbled"', "nir has no fault 'garbled'"),
        ("size = 2.5, ", "", "'bias' needs a size"),
        ("start = 7200, d", "start = 99000, d", "is never applied"),
        ('"composition"', '"compositon"', "checks[1]: unknown truth"),
        ('"feed.value"', '"fed.value"', "did you mean 'feed.value'?"),
        ("max_rmse", "max_rms", "checks[1]: unknown key 'max_rms'; did you mean 'max_rmse'?"),
        ('"shift"', '"shifted"', "unknown reason"),
        ('"sequence"', '"sequenze"', "did you mean 'sequence'?"),
        ("start = 5400", "start = 54000", "window must lie within"),
        ("grade = 12", "grde = 12", "no input 'grde'"),
        ("duration = 18000", "duration = 1e9", "over the limit"),
    ],
)
def test_a_bad_scenario_is_refused_before_anything_starts(tmp_path, old, new, message):
    (path := tmp_path / "bad.toml").write_text(SMOKE.replace(old, new, 1))
    with pytest.raises(InputError) as caught:
        load_plan(str(path))
    assert str(caught.value).startswith(f"{path}: ")
    assert message in str(caught.value)
