"""`--batch` and `--phase`, and what the fit says of any diagnosis."""

import csv
import json

import numpy as np
import pytest

from edge_agent.common.errors import InputError
from tests.support.cycles import TAGS, batch_log
from tests.support.public_plants import write
from tests.support.pump_loop import during, pump_log
from tools.cli import main
from tools.fit.diagnosis import DiagnosisOptions, fit
from tools.reports.fit_files import save_model


def run(*words):
    assert main(list(map(str, words))) == 0


def replayed(folder, log):
    out = folder / "out.csv"
    run("replay", folder / "site.toml", write(folder / "later.csv", log), "--out", out)
    return list(csv.DictReader(out.read_text().splitlines()))


def test_a_fit_of_batches_runs_from_its_files_and_a_refit_keeps_its_tags(tmp_path, capsys):
    log, flags = write(tmp_path / "log.csv", batch_log(0, 16)), ("--name", "a", "--out")
    run("fit", "diagnosis", log, "--batch", "lot", "--phase", "step", *flags, tmp_path / "one")
    assert "step 2" in (said := capsys.readouterr().out) and "Watching 4 signals" in said
    run("fit", "diagnosis", log, "--site", tmp_path / "one/site.toml", *flags, tmp_path / "two")
    rows = replayed(tmp_path / "two", later := batch_log(1, 3, heat={1: 1.0}))
    scores = [float(row["a.batch_score"] or "nan") for row in rows]
    second = np.flatnonzero(later.column("lot") == 101)
    assert scores[second[0]] < 1 < scores[second[-1]] and scores[-1] < 1


@pytest.mark.parametrize(
    ("count", "options", "said"),
    [
        (3, {"batch": "lot"}, "marks 3 in this log"),
        (6, {"batch": "heat"}, "changes at nearly every row"),
        (6, {"phase": "heat"}, "over the limit of 50 phases"),
        (6, {"batch": "lot", "phase": "lot"}, "named twice"),
        (6, {"batch": "lots"}, "no column 'lots'"),
    ],
)
def test_tags_that_mark_no_batches_are_refused(count, options, said):
    with pytest.raises(InputError, match=said):
        fit(batch_log(0, count), DiagnosisOptions(name="a", signals=TAGS[:3], **options))


def test_a_few_batches_are_judged_by_their_rows_alone_and_the_fit_says_so():
    found = fit(batch_log(0, 6), DiagnosisOptions(name="a", batch="lot", phase="step"))
    assert any("too seldom to be judged as a whole" in warning for warning in found.warnings)


def test_the_verdict_equals_a_count_over_a_replay_of_the_held_out_rows(tmp_path):
    """They hold an upset and a dead sensor, and each counts."""
    log = pump_log(0, 1000, head=during(1000, 800, 840))
    log.values[900:940, 5] = np.nan
    found = fit(log, DiagnosisOptions(name="a", inputs=["valve"]))
    save_model(found.trial.model, tmp_path)
    alarm = np.array(
        [row["a.alarm"] == "1" for row in replayed(tmp_path, log.part(slice(700, None)))]
    )
    count = np.count_nonzero(np.diff(1 * alarm, prepend=0) > 0)
    assert count == 2 and f"raised 2 alarms, for {alarm.mean():.1%} of the time" in found.verdict
    scores = json.loads(json.dumps(found.scores))["assets"]["a"]["alarms"]
    assert (scores["false"], scores["healthy_time_in_alarm"]) == (2, pytest.approx(alarm.mean()))
