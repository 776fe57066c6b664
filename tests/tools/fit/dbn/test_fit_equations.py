"""Runs docs/equations.md as it is written, on a simulated reactor."""

import csv
import re
import shlex
import tomllib

import numpy as np
import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import read_tidy_log
from edge_agent.site.file import load_site
from tests.support import reactor
from tests.support.system import ROOT, plantwatch

PAGE = (ROOT / "docs/equations.md").read_text()
FILES = dict(re.findall(r"`(\S+)`:\n\n```\w+\n(.*?)```", PAGE, re.DOTALL))
COMMANDS = [shlex.split(line)[1:] for line in re.findall(r"^plantwatch .*", PAGE, re.MULTILINE)]


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """The folder, what the commands said, and the true concentration of today's log."""
    folder = tmp_path_factory.mktemp("reactor")
    for name, text in FILES.items():
        (folder / name).write_text(text)
    truth = reactor.write_logs(folder)
    return folder, [plantwatch(*command, cwd=folder) for command in COMMANDS], truth


def test_the_fit_finds_the_constants_within_their_errors_and_the_sensors_noise(done):
    folder, said, _ = done
    found = tomllib.loads((folder / "fitted/site.toml").read_text())["assets"]["reactor"]["options"]
    for name, truth in (
        ("k350", reactor.RATE_350),
        ("ua", reactor.COOLING),
        ("rise", reactor.RISE),
    ):
        assert abs(found[name] - truth) < 3 * found[f"{name}.sd"] < 0.05 * truth
    assert [found["TT1.noise"], found["TT2.noise"]] == pytest.approx([0.1, 0.1], rel=0.1)
    assert "warning" not in said[0] and "better than a linear ARX model" in said[0]


def test_the_site_tracks_the_concentration_and_names_the_fouling_and_no_sensor(done):
    folder, _, truth = done
    rows = list(csv.DictReader((folder / "estimates.csv").read_text().splitlines()))
    mean, sd = (np.array([float(row[f"reactor.{n}"]) for row in rows]) for n in ("c", "c.sd"))
    assert np.mean(np.abs(mean - truth) < 2 * sd) > 0.9 and np.median(sd) < 0.05 * truth.std()
    assert {row["reactor.alarms"] for row in rows[:300]} == {""}
    assert {row["reactor.alarms"] for row in rows[340:]} == {"the readings fit the fault fouled"}


@pytest.mark.parametrize("keys", ['"neural"\nfilter = "ekf"', '"diagnosis"'])
def test_the_fitted_equations_run_unchanged_in_other_families(done, keys):
    folder, _, truth = done
    text = (folder / "fitted/site.toml").read_text().replace('"dbn"', keys)
    (site := folder / "fitted/other.toml").write_text(text.replace('outputs = ["c"]\n', ""))
    engine, log = Engine(load_site(site)), read_tidy_log(folder / "today.csv")
    steps = [engine.step(*row)[0] for row in log.part(slice(300)).rows(log.tags)]
    errors = [each.report.estimate.mean[0] for each in steps] - truth[:300]
    assert np.abs(errors[50:]).max() < 0.015


def test_fit_neural_takes_the_fitted_site_and_a_column_that_is_also_a_reading(done):
    folder = done[0]
    flags = "--site", "fitted/site.toml", "--name", "reactor", "--rounds", 2, "--out", "neural"
    rows = (folder / "healthy.csv").read_text().splitlines()[:321]
    (folder / "short.csv").write_text("\n".join(rows))
    said = plantwatch("fit", "neural", "short.csv", *flags, "--states", "T=TT1", cwd=folder)
    assert "TT1 is a reading and a true value" in said and "better than a constant" in said
    fitted, neural = (load_site(folder / name / "site.toml") for name in ("fitted", "neural"))
    assert neural.assets["reactor"].options == fitted.assets["reactor"].options
