"""What the fit makes of a log that is not quite what it was said to be."""

import dataclasses
import re

import numpy as np
import pytest

from edge_agent.common.tidy_log import format_time, parse_time
from tests.support.public_plants import rows, write
from tests.support.pump_loop import (
    TAGS,
    alarmed,
    during,
    fitted,
    monitor_for,
    pump_log,
    standing,
    watched,
)
from tools.cli import main
from tools.fit.diagnosis import DiagnosisOptions, fitting
from tools.fit.diagnosis.regression import learn_regression, predictions
from tools.fit.diagnosis.rows import Rows


@pytest.fixture
def fit(tmp_path, capsys):
    def run(log, *flags, status=0):
        path = write(tmp_path / "log.csv", log)
        words = ["fit", "diagnosis", path, *flags, "--name", "a", "--out", tmp_path / "fit"]
        assert main(list(map(str, words))) == status
        return "".join(capsys.readouterr())

    return run


def test_a_fault_in_the_log_is_pointed_out_drawn_and_not_learned(fit, tmp_path):
    log = pump_log(0, 1000, head=during(1000, 400, 450))
    said = re.search(r"(\S+)\.\.(\S+) looks abnormal, most of all head, so it was not", fit(log))
    assert list(map(parse_time, said.groups())) == pytest.approx(log.time[[400, 449]], abs=300)
    assert "Left out: head, 2023-11-15" in (tmp_path / "fit/report.html").read_text()
    assert watched(monitor_for(fitted(log)), pump_log(1, 60, head=0.5))[-1].alarms


def test_the_rehearsal_counts_alarms_on_rows_that_were_not_learned_unless_left_out(fit):
    log = pump_log(0, 600)
    log.values[520:580, 5] = np.nan
    said = fit(log)
    assert "last 180 rows" in said and "1 alarm, " in said and "240 false alarms a month" in said
    span = f"{format_time(log.time[515])}..{format_time(log.time[585])}"
    said = fit(log, "--leave-out", span)
    assert "over 529 rows" in said and "raised no alarm" in said


def test_the_held_out_rows_have_no_say_in_the_model_that_is_tried_on_them():
    """In the whole log `inlet` changes seldom enough to be an input, and in its start it does not."""
    log, frozen = pump_log(0, 1000), pump_log(0, 1000)
    for own in (log, frozen):
        own.values[:, 4] = np.repeat(np.random.default_rng(0).normal(size=50), 20)
    frozen.values[700:, 4] = frozen.values[699, 4]
    fits = [fitting.fit(own, DiagnosisOptions(name="a")) for own in (log, frozen)]
    assert "inlet is taken as an input" in " ".join(fits[1].warnings)
    assert fits[0].trial.model.files == fits[1].trial.model.files


@pytest.mark.parametrize(
    ("span", "said"),
    [("2023-11-15", "FROM..TO"), ("soon..later", "soon"), ("2023-01-01..", "leave no row")],
)
def test_a_range_that_cannot_be_left_out_says_why(fit, span, said):
    assert said in fit(pump_log(0, 150), "--leave-out", span, status=2)


def test_a_gap_is_neither_rows_nor_a_jump():
    first, second = pump_log(0, 300), pump_log(1, 300, valve=1.0)
    log = dataclasses.replace(
        first,
        time=np.concatenate([first.time, second.time + 1e9]),
        values=np.vstack([first.values, second.values]),
    )
    draft = fitted(log)
    assert draft.knowledge.rows == 600
    assert not alarmed(watched(monitor_for(draft), log)).any()


def test_a_tag_that_rests_in_health_is_not_stuck_for_resting_but_a_lively_one_is():
    def clipped(log):
        log.values[:, 0] = np.minimum(log.values[:, 0], 30.0)
        log.values[:, 4] = log.values[:, 4].round(1)
        return log

    draft = fitted(log := clipped(pump_log(0, 1500)))
    assert draft.model.asset.sensors["flow"].stuck_after == 0
    assert not alarmed(watched(monitor_for(draft), log.part(slice(600)))).any()
    later = clipped(pump_log(1, 100))
    later.values[30:, 4] = later.values[30, 4]
    assert ("inlet", "stuck") in standing(watched(monitor_for(draft), later)[-1])


@pytest.mark.parametrize("names", [TAGS[:1], TAGS[:2]])
def test_the_least_log_and_the_fewest_signals_will_do(fit, names):
    assert f"Watching {len(names)} signals" in fit(pump_log(0, 100), "--signals", ",".join(names))


def test_a_log_of_bursts_or_a_fault_log_of_a_few_rows_is_refused(fit, tmp_path):
    log = pump_log(0, 1200)
    assert "too few rows" in fit(rows(log, np.arange(1200) % 20 < 4), status=2)
    fault = write(tmp_path / "fault.csv", log.part(slice(4)))
    assert "under 10 steps" in fit(log.part(slice(200)), f"--fault=f={fault}", status=2)


def test_the_fit_predicts_as_the_gateway_does():
    log = pump_log(0, 400, inlet=np.linspace(0, 20, 400))
    own = Rows.of(log, TAGS, ("valve",))
    learned = learn_regression(own.readings, own.inputs, TAGS, ("valve",), own.settled)
    ours = predictions(learned.regression, own.readings, own.inputs)[10:]
    theirs = [report.predicted for report in watched(monitor_for(fitted(log)), log)][10:]
    assert learned.drifting[4]
    np.testing.assert_allclose(ours, theirs, atol=1e-9)
    np.testing.assert_allclose((own.readings[10:] - ours).std(axis=0), learned.regression.sd, 0.15)


def test_a_comparison_with_no_known_event_admits_that_blindness_would_win(fit, tmp_path, capsys):
    assert " 1 times" not in fit(pump_log(0, 600))
    site, later = tmp_path / "fit/site.toml", write(tmp_path / "later.csv", pump_log(1, 100))
    assert main(["backtest", str(site), str(later), "--against", str(site)]) == 0
    assert "the quieter diagnosis wins even if it is blind" in capsys.readouterr().out
