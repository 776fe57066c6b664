"""The commissioning suite that is written from a site and a log."""

import tomllib

import numpy as np
import pytest

from edge_agent.common.tidy_log import Log
from edge_agent.site.file import load_site
from hil.plan import load_plan, scenarios_in
from hil.reports.catch_table import catch_rows
from tests.support.direct_rig import run_direct
from tests.support.lab_bench import Bench
from tests.support.system import plantwatch
from tools.suite.accuracy import accuracy_scenarios
from tools.suite.scenarios import usual_bias

SITE = """
gateway = { site = "works", id = "tank" }
mqtt = { url = "mqtt://127.0.0.1:1883", summary_period = 1 }
computed = { c = "raw / 10" }

[devices.plc]
url = "tcp://192.0.2.1:502"
[devices.plc.tags]
"TT/1 'a'" = { address = 0, type = "float32", unit = "K", quality = "ok" }
b = { address = 2, type = "float32" }
ok = { address = 4 }
spare = { address = 5 }
[devices.meter]
url = "tcp://192.0.2.2:502"
tags = { raw = { address = 0, type = "float32" } }

[assets.tank]
estimator = "fusion"
period = 1
process_variance = 0.003
[assets.tank.sensors]
"TT/1 'a'" = { variance = 0.01 }
b = { variance = 0.01 }
c = { variance = 0.01 }
"""


def write(folder, rows=700, upset=slice(0)):
    """Three thermometers on a swing with an sd of 2. In the upset `b` reads 3 too high."""
    swing = 20 + 2 * np.sqrt(2) * np.sin(2 * np.pi * np.arange(rows) / 350)
    values = swing[:, None] + np.random.default_rng(1).normal(0, 0.1, (rows, 3))
    values[upset, 1] += 3
    lines = [f"{time},{a},{b},{10 * c}" for time, (a, b, c) in enumerate(values)]
    (folder / "log.csv").write_text("\n".join(["time,TT/1 'a',b,raw", *lines]))
    (folder / "site.toml").write_text(SITE)
    return "suite", folder / "site.toml", folder / "log.csv", "--out", folder / "suite"


def test_the_suite_tells_what_the_site_names_what_it_only_notices_and_what_it_misses(tmp_path):
    assert "wrote 14 scenarios" in plantwatch(*write(tmp_path), "--bias", "b=0.02")
    plans = [load_plan(name) for name in scenarios_in(str(tmp_path / "suite"))]
    faults = [(each.target, each.kind) for plan in plans for each in plan.scenario.faults]
    assert faults == [
        *((tag, kind) for tag in ("TT/1 'a'", "b", "raw") for kind in ("bias", "stuck", "dropout")),
        *[("plc", "silent"), ("meter", "silent"), ("agent", "killed"), ("broker", "away")],
    ]
    rows = {row.cells[0]: row for row in catch_rows([run_direct(plan) for plan in plans[:10]])}
    assert {fault: (row.outcome, row.verdict) for fault, row in rows.items()} == {
        "TT/1 'a' biased by 2 K": ("named", "PASS"),
        "TT/1 'a' stuck": ("named", "PASS"),
        "TT/1 'a' dead": ("named", "PASS"),
        "b biased by 0.02": ("missed", "FAIL"),
        "b stuck": ("named", "PASS"),
        "b dead": ("named", "PASS"),
        "raw biased by 20": ("noticed", "PASS"),  # as an alarm on the tag computed from it
        "raw stuck": ("noticed", "PASS"),
        "raw dead": ("noticed", "PASS"),
    }
    assert rows["b dead"].cells[2:4] == ("10 s", "no_data")


def test_a_bias_is_sized_by_the_noise_of_a_steady_tag_and_a_switch_gets_none():
    noise = np.random.default_rng(2).normal(0, 0.1, 5000)
    noise[7] = -9999
    columns = np.column_stack([20 + noise, noise > 0])
    log = Log("", np.arange(5000.0), ("steady", "switch"), columns, dated=False)
    assert usual_bias(log, "steady") == pytest.approx(1, abs=0.05)
    assert usual_bias(log, "switch") is None


def test_a_stretch_in_which_the_log_raises_an_alarm_by_itself_is_passed_over(tmp_path):
    assert "warning" not in plantwatch(*write(tmp_path, upset=slice(130, 200)))
    assert float((tmp_path / "suite/log.csv").read_text().splitlines()[1].split(",")[0]) >= 130
    assert run_direct(load_plan(str(tmp_path / "suite/001-healthy.toml"))).verdict == "PASS"


def test_a_short_log_with_no_quiet_stretch_gets_shorter_faults_and_a_warning(tmp_path):
    said = plantwatch(*write(tmp_path, rows=163, upset=slice(90, 130)))
    assert "no stretch is quiet" in said
    assert "tank has an alarm on b" in said
    scenario = tomllib.loads((tmp_path / "suite/005-b-biased.toml").read_text())
    assert scenario["checks"][0]["within"] == 40


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        (30, (), "is too short; a suite needs 40s at the least"),
        (300, ("--within", 200), "shorten --warm-up or --within"),
        (300, ("--bias", "bb=1"), "did you mean 'b'?"),
        (300, ("--bias", "b=nan"), "needs a tag and a size"),
    ],
)
def test_what_cannot_make_a_suite_is_refused_and_writes_nothing(tmp_path, rows, flags, message):
    assert message in plantwatch(*write(tmp_path, rows), *flags, status=2)
    assert not (tmp_path / "suite").exists()


def test_a_suite_that_may_have_been_edited_is_not_written_over(tmp_path):
    (tmp_path / "suite").mkdir()
    (tmp_path / "suite/001-healthy.toml").write_text("mine")
    assert "name a new one" in plantwatch(*write(tmp_path), status=2)
    assert (tmp_path / "suite/001-healthy.toml").read_text() == "mine"


@pytest.mark.parametrize(("gain", "verdict"), [(1, "PASS"), (-1, "FAIL")])
def test_the_suite_holds_an_estimate_to_the_lab(tmp_path, gain, verdict):
    command = write(tmp_path)
    swing = 20 + 2 * np.sqrt(2) * np.sin(2 * np.pi * np.arange(700) / 350)
    lab = 20 + gain * (swing - 20)  # at -1 the sensors move against it
    header, *lines = (tmp_path / "log.csv").read_text().splitlines()
    lines = [f"{line},{lab[row - 5] if row % 20 == 5 else ''}" for row, line in enumerate(lines)]
    (tmp_path / "log.csv").write_text("\n".join([f"{header},lab", *lines]))
    site = SITE.replace("spare = {", 'lab = { address = 6, type = "float32" }\nspare = {')
    site += '[assets.tank.reference]\ntag = "lab"\nvariance = 0.01\ndelay = 5\n'
    if gain == 1:
        site += '[assets.tank.fitted]\nat = "2026-01-01T00:00:00Z"\nversion = "0.3.0"\nlog = "log.csv"\n'
        site += 'start = "1970-01-01T00:00:00Z"\nend = "1970-01-01T00:05:00Z"\nrows = 300\ndated = false\n'
    (tmp_path / "site.toml").write_text(site)
    said = plantwatch(*command)
    assert "wrote 15 scenarios" in said
    assert ("rows that the model was fitted on" in said) == (gain == 1)
    plan = load_plan(str(tmp_path / "suite/015-tank-accuracy.toml"))
    held = np.sqrt(np.mean(np.diff(lab[::20][-31:]) ** 2))
    assert plan.scenario.checks[0].max_rmse == pytest.approx(held, rel=0.01)
    assert run_direct(plan).checks[-1].verdict == verdict


def test_a_lab_that_reports_by_command_is_not_missed_where_the_log_has_none(tmp_path):
    command = write(tmp_path)
    lab = 'tag = "lab"\nvariance = 0.01\nfrom_command = true\nsilent_after = 5\n'
    (tmp_path / "site.toml").write_text(f"{SITE}[assets.tank.reference]\n{lab}")
    said = plantwatch(*command)
    assert "give them with --lab" in said and "no stretch is quiet" not in said
    assert run_direct(load_plan(str(tmp_path / "suite/001-healthy.toml"))).verdict == "PASS"


def test_a_model_with_no_record_of_its_fit_is_warned_of(tmp_path):
    Bench(tmp_path, "soft")
    with (tmp_path / "site.toml").open("a") as file:
        file.write('[devices.plc]\nurl = "tcp://127.0.0.1:502"\nperiod = 1\n')
        file.write("tags = { a = { address = 0 }, lab = { address = 1 } }\n")
    time, warnings = np.arange(200.0), []
    log = Log("log.csv", time, ("a", "lab"), np.c_[time, time // 10], dated=False)
    assert accuracy_scenarios(load_site(tmp_path / "site.toml"), log, [], warnings)
    assert len(warnings) == 1 and "no record of its fit" in warnings[0]
