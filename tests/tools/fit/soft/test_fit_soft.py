"""`fit soft`, on logs whose truth is known."""

import csv
import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from edge_agent.common.durations import parse_duration
from tests.support.soft import (
    INPUTS,
    LAB_SD,
    edited,
    fit,
    kiln,
    kiln_fit,
    lagged,
    log_of,
    rms,
    run,
    wander,
    write,
)
from tools.cli import main
from tools.data.lab_results import Results, results_in

VALUES, TRUTH = kiln(1, 500)
LATER = log_of(VALUES, TRUTH)


def rmse(fitted, log=LATER, truth=TRUTH):
    return rms((run(fitted, log).mean[:, 0] - truth)[50:])


def test_it_finds_each_inputs_gain_dead_time_and_lag():
    rows = {row[0]: row[1:] for row in kiln_fit().tables[0].rows}
    assert list(rows)[:2] == ["fuel", "feed"]
    gain, dead, lag = float(rows["fuel"][1]), *map(parse_duration, rows["fuel"][2:4])
    assert (gain, dead / 60, lag / 60) == (
        pytest.approx(2, 0.1),
        pytest.approx(12, abs=2),
        pytest.approx(4, abs=2),
    )
    gain, dead, lag = float(rows["feed"][1]), *map(parse_duration, rows["feed"][2:4])
    assert (gain, dead / 60, lag / 60) == (
        pytest.approx(-0.1, 0.15),
        pytest.approx(0, abs=2),
        pytest.approx(15, abs=4),
    )
    assert float(rows["draught"][0]) < 0.03 * float(rows["fuel"][0])


def test_a_curve_and_a_product_that_no_slope_shows_are_found():
    def curved(seed, rows):
        values = np.transpose(
            [wander(np.random.default_rng([seed, i]), rows, 0.8) for i in range(4)]
        )
        return values, lagged(values[:, 0], 5, 0.01) ** 2 + values[:, 1] * values[:, 2]

    fitted, (values, truth) = fit(log_of(*curved(0, 1500))), curved(1, 500)
    assert rmse(fitted, log_of(values, truth), truth) < truth.std() / 4
    assert [row[2] for row in fitted.tables[0].rows[:3]] == ["curved"] * 3


def test_mistyped_results_glitches_holes_and_a_gap_cost_little():
    rng, log = np.random.default_rng(0), log_of(*kiln(0, 1500))
    log = edited(log, ["lab"], [104, 554, 1304], lambda lab: lab * [10, 0.1, 10])
    log = edited(log, ["lab"], [304, 804], lambda lab: lab + np.array([4, -3]))
    log = edited(log, ["feed"], rng.integers(1500, size=10), lambda _: -9999)
    log = edited(log, ["fuel", "draught"], rng.random(1500) < 0.2, lambda _: np.nan)
    kept = np.abs(np.arange(1500) - 700) > 60
    fitted = fit(replace(log, time=log.time[kept], values=log.values[kept]))
    assert fitted.details.design.mistakes.sum() in (4, 5) and rmse(fitted) < 1.5 * rmse(kiln_fit())


def test_uneven_rows_are_fitted_and_replayed_on_the_plants_own_time():
    def uneven(seed):
        """The kiln every 15 s, of which a quarter of the rows are kept at random."""
        rng = np.random.default_rng(seed)
        fuel = wander(rng, 5000, 0.99)
        truth = 2 * lagged(fuel, 80, 16)
        log = log_of(fuel[:, None], truth, every=40, late=100, names=["fuel"], period=15)
        kept = (rng.random(5000) < 0.25) | ~np.isnan(log.column("lab"))
        return replace(log, time=log.time[kept], values=log.values[kept]), truth

    (first, _), (second, truth) = uneven(0), uneven(1)
    trace = run(fit(first), second)
    assert rms((trace.mean[:, 0] - truth[(trace.time / 15).astype(int)])[60:]) < truth.std() / 9


def test_a_hundred_rows_and_25_results_of_40_collinear_inputs_beat_the_last_lab():
    rng = np.random.default_rng(0)
    hidden = np.transpose([wander(rng, 400, 0.7) for _ in range(3)])
    values = hidden @ rng.normal(size=(3, 40)) + 0.05 * rng.normal(size=(400, 40))
    values[:, 1] = 2 * values[:, 0]
    truth = hidden @ [1, -1, 0.5]
    log = log_of(values, truth, every=4, late=2, names=[f"u{i}" for i in range(40)])
    assert rmse(fit(log.part(slice(100))), log.part(slice(100, None)), truth[100:]) < 1.5 * LAB_SD


def test_useless_inputs_leave_it_as_good_as_the_last_lab_and_it_claims_no_more():
    walk = np.cumsum(np.random.default_rng(3).normal(size=2000))
    log = log_of(kiln(4, 2000)[0], walk, lab_sd=0)
    fitted, last_lab = fit(log.part(slice(1000))), walk[(np.arange(2000) - 4) // 10 * 10] - walk
    assert rmse(fitted, log.part(slice(1000, None)), walk[1000:]) < 1.07 * rms(last_lab[1050:])
    assert "tied with the last lab" in fitted.verdict


def test_the_fit_is_the_same_in_any_units():
    def scaled(log):
        return edited(
            edited(log, INPUTS, slice(None), lambda x: 1e-5 * x),
            ["lab"],
            slice(None),
            lambda y: 1e6 * y,
        )

    own = run(fit(scaled(log_of(*kiln(0, 1500)))), scaled(LATER))
    assert rms(own.mean / 1e6 - run(kiln_fit(), LATER).mean) < LAB_SD / 10


def command(folder, log, *flags, inputs="fuel,feed"):
    path = write(log, folder / "log.csv")
    return main(
        [
            "fit",
            "soft",
            str(path),
            "--inputs",
            inputs,
            "--reference",
            "lab",
            "--name",
            "kiln",
            "--out",
            str(folder),
            *flags,
        ]
    )


def test_the_command_writes_a_site_that_replays_from_a_held_register(tmp_path, capsys):
    values, truth = kiln(0, 700)
    log = edited(log_of(values, truth), ["draught"], slice(None), lambda _: 1.0)
    log = edited(log, ["lab"], slice(4, None), lambda lab: lab[::10].repeat(10)[: len(lab)])
    log = replace(log, tags=("fuel", "<b>feed", *log.tags[2:]))
    assert command(tmp_path, log, "--delay", "240", inputs="fuel,<b>feed,draught") == 0
    said = capsys.readouterr().out
    assert "draught is left out: it is constant" in said
    assert "Verdict on 21 held-out lab results" in said and "better than the last lab" in said
    assert "<b>feed" not in (tmp_path / "report.html").read_text()
    lab = tomllib.loads((tmp_path / "site.toml").read_text())["assets"]["kiln"]["reference"]
    assert (lab["tag"], lab["delay"]) == ("lab", 240)
    site, out = str(tmp_path / "site.toml"), tmp_path / "out.csv"
    assert main(["replay", site, str(tmp_path / "log.csv"), "--out", str(out)]) == 0
    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert sum(row["kiln.lab.status"] == "ok" for row in rows) == 70
    assert rms((np.array([float(row["kiln.value"]) for row in rows]) - truth)[50:]) < 1.5 * LAB_SD

    model = json.loads((tmp_path / "model.json").read_text())
    for broken, cause in (
        (model | {"version": 3}, "from a later release"),
        (model | {"regressions": []}, "does not fit its candidates"),
        (
            model | {"terms": model["terms"] | {"input": [9] * len(model["terms"]["input"])}},
            "cannot be",
        ),
        (model | {"inputs": model["inputs"] | {"scale": [1]}}, "do not fit its inputs"),
    ):
        (tmp_path / "model.json").write_text(json.dumps(broken))
        assert main(["replay", site, str(tmp_path / "log.csv"), "--out", str(out)]) == 2
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("log", "inputs", "cause"),
    [
        (LATER.part(slice(80)), "fuel", "has 8 lab results"),
        (edited(LATER, ["drawn"], slice(None), lambda t: t + 1e9), "fuel", "has 0 lab results"),
        (edited(LATER, ["lab"], slice(None), lambda y: 0 * y + 7), "fuel", "every lab result is 7"),
        (edited(LATER, ["fuel"], slice(None), lambda _: 1.0), "fuel", "no input can be used"),
        (LATER, "fule", "has no column 'fule'"),
        (LATER, "fuel,lab", "'lab' is named twice"),
    ],
)
def test_a_log_that_cannot_be_fitted_is_refused_with_the_cause(
    tmp_path, capsys, log, inputs, cause
):
    assert command(tmp_path, log, "--sampled-at", "drawn", inputs=inputs) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "site.toml").exists()


def test_a_refit_takes_its_tags_from_the_site_and_keeps_every_setting(tmp_path):
    (tmp_path / "model.json").write_bytes(kiln_fit().model.files["model.json"])
    (site := tmp_path / "site.toml").write_text(
        """
        [assets.kiln]
        estimator = "soft"
        period = 60
        model_file = "model.json"
        unit = "%"
        tags = { fuel = "gas" }
        sensors.gas = { range = [10, 30] }
        limits.high = { of = "value", high = 60 }
        reference = { tag = "lab", sampled_at = "drawn", variance = 0.01, range = [0, 100] }
        """
    )
    log = write(replace(LATER, tags=("gas", *LATER.tags[1:])), tmp_path / "log.csv")
    flags = ["--site", str(site), "--name", "kiln", "--out", str(tmp_path / "new")]
    assert main(["fit", "soft", str(log), *flags]) == 0
    asset = tomllib.loads((tmp_path / "new/site.toml").read_text())["assets"]["kiln"]
    assert (asset["unit"], asset["sensors"]) == ("%", {"gas": {"range": [10, 30]}})
    assert asset["limits"] == {"high": {"of": "value", "high": 60}}
    kept = {"tag": "lab", "sampled_at": "drawn", "variance": 0.01, "range": [0, 100]}
    assert kept.items() <= asset["reference"].items()
    model = json.loads((tmp_path / "new/model.json").read_text())
    assert model["inputs"]["names"] == ["gas", "feed", "flame", "draught"]


def test_a_lab_column_that_the_historian_interpolated_is_noticed():
    rows = np.arange(500)
    for column, expected in ((np.interp(rows, rows[::10], TRUTH[::10]), True), (TRUTH, False)):
        log = edited(LATER, ["lab"], slice(None), lambda _, column=column: column)
        assert results_in(log, "lab", None).interpolated is expected


def test_the_last_lab_is_the_newest_drawn_of_those_that_had_come():
    results = Results(np.zeros(4), drawn=np.array([5, 0, 10, 12]), arrived=np.array([6, 8, 12, 12]))
    assert results.last_known().tolist() == [-1, -1, 0, 2]
