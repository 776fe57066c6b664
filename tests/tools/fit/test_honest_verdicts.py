"""A dynamic model's verdict is what a replay of the held-out rows gives, upsets and all."""

import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest

from edge_agent.site.file import load_site
from tests.support.lagging_plant import ROWS, lagging_log, write_log, write_models
from tools.cli import main
from tools.data.model import Model
from tools.fit import dbn, neural, switching
from tools.reports.fit_files import save_model

UPSETS = [340, 355, 371, 388]
SITE = '[assets.tank]\nestimator = "dbn"\nperiod = 1\nmodel = "lagging:model"\n'


def upset_log():
    log = lagging_log()
    values = log.values.copy()
    values[np.ix_(UPSETS, [log.tags.index("a"), log.tags.index("true")])] += 3
    return replace(log, values=values)


def fitted(family, log, folder):
    if family == "switching":
        options = switching.SwitchingOptions(name="tank", inputs=["u"], outputs=["a"], modes=1)
        return switching.fit(log, options)
    if family == "neural":
        keys = {"inputs": ["u"], "outputs": ["a"], "states": ["true"], "rounds": 2}
        return neural.fit(log, neural.NeuralOptions(name="tank", **keys))
    write_models(folder)
    (folder / "site.toml").write_text(SITE)
    base = Model.of(load_site(folder / "site.toml"), "tank")
    return dbn.fit(log, dbn.DbnOptions(name="tank", parameters=["rate"]), base)


@pytest.mark.parametrize(
    ("family", "column", "truth", "first_scored", "first_run"),
    [
        ("switching", "a.predicted", "a", 280, 0),
        ("dbn", "a.predicted", "a", 280, 0),
        ("neural", "true", "true", 320, 320),  # from cold
    ],
)
def test_the_verdicts_figure_is_that_of_a_replay_scored_here(
    family, column, truth, first_scored, first_run, tmp_path
):
    log = upset_log()
    fit = fitted(family, log, tmp_path)
    save_model(fit.trial.model, tmp_path / "trial")
    write_log(log.part(slice(first_run, None)), tmp_path / "log.csv")
    files = [tmp_path / "trial/site.toml", tmp_path / "log.csv", "--out", tmp_path / "out.csv"]
    assert main(["replay", *map(str, files)]) == 0
    with (tmp_path / "out.csv").open() as file:
        rows = list(csv.DictReader(file))[first_scored - first_run :]
    errors = [float(row[f"tank.{column}"]) for row in rows] - log.column(truth)[first_scored:]
    rmse = np.sqrt(np.mean(errors**2))
    assert rows[UPSETS[0] - first_scored]["tank.a.status"] != "ok"  # it was rejected, and counts
    assert rmse > 0.5
    score = fit.scores["assets"]["tank"]["estimates"][column]
    assert (score["count"], score["rmse"]) == (ROWS - first_scored, pytest.approx(rmse))
    first_line = fit.verdict.split("\n")[1]
    assert f"an RMSE of {rmse:.3g} against" in first_line
    assert re.search(r"\d+% within 2 sd", first_line) and re.search("ARX|regression", first_line)


@pytest.mark.study
@pytest.mark.parametrize("family", ["switching", "dbn", "neural"])
def test_nothing_of_the_model_that_is_judged_comes_from_the_held_out_rows(family, tmp_path):
    calm, upset = (
        fitted(family, log, tmp_path).trial.model for log in (lagging_log(), upset_log())
    )
    assert (calm.asset, calm.files) == (upset.asset, upset.files)


def test_a_fit_that_is_worse_than_the_site_that_it_is_tried_against_exits_with_1(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write_models(tmp_path)
    write_log(lagging_log(), tmp_path / "log.csv")
    (tmp_path / "site.toml").write_text(SITE)
    (tmp_path / "lagging.py").with_name("deaf.py").write_text(
        (tmp_path / "lagging.py").read_text().replace("(u - level)", "(5 + 0 * u - level)")
    )
    (tmp_path / "deaf.toml").write_text(SITE.replace("lagging", "deaf"))
    line = "fit dbn log.csv --site deaf.toml --name tank --parameters rate --out new"
    assert main(f"{line} --against site.toml --json scores.json".split()) == 1
    scores = json.loads((tmp_path / "scores.json").read_text())
    ours, theirs = (
        s["assets"]["tank"]["estimates"]["a.predicted"] for s in (scores, scores["against"])
    )
    assert scores["against"]["outcome"] == "worse"
    assert ours["count"] == theirs["count"] == 120 and ours["rmse"] > theirs["rmse"]
