import pytest

from tests.support.fleet import event, status, summary
from tests.support.fleet_store import detail, put, read
from tools.fleet import wording
from tools.fleet.db.database import Database
from tools.fleet.web.charts import charts


@pytest.fixture
def database(own, tmp_path):
    return own(Database(str(tmp_path / "f")))


def drawn(database, start, end, most=24):
    return read(database, charts, 1, detail(database), (start, end), most)


def diagnosis(score):
    verdict = "abnormal" if score > 1 else "healthy"
    return {
        "verdict": verdict,
        "score": score,
        "faults": [],
        "evidence": {"x": 9.0},
        "suspect": "y",
    }


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (600.0, 60.0, "600 ± 120"),
        (11.884, 0.24, "11.88 ± 0.48"),
        (101_325.7, 812.0, "101300 ± 1600"),
        (-0.0004, 0.4999, "0.0 ± 1.0"),
        (3.21e-5, 2e-6, "0.0000321 ± 0.0000040"),
        (1_234_567.0, 0.0, "1234600"),
        (1e300, 1e299, "1e+300 ± 2e+299"),
    ],
)
def test_a_figure_has_the_digits_that_its_sd_supports(value, sd, text):
    assert wording.with_band(value, sd) == text


def test_the_score_and_the_suspect_come_first_with_their_units(database):
    signals = {"y": {"unit": "bar", "description": "Discharge"}}
    put(database, status(assets={"a": {"signals": signals}}))
    put(database, *(summary(n, diagnosis=diagnosis(n / 2)) for n in range(1, 5)))
    score, suspect, apart, estimate, other = drawn(database, 0, 240).charts
    assert score.value == [0.5, 1, 1.5, 2] and (estimate.name, estimate.unit) == ("value", "K")
    assert (suspect.name, suspect.blame, suspect.unit) == ("y", "suspect", "bar")
    assert (other.name, other.expected) == ("x", [1] * 4)
    assert drawn(database, 0, 240, most=1).left_out == 4 and apart.value == [0] * 4


def test_the_tags_of_an_instance_are_in_the_order_of_the_models_evidence(database):
    sensor = {"status": "ok", "quality": "good", "reading": 1.0, "predicted": 1.0}
    sensor |= {"innovation": 0.0, "used": 1, "rejected": 0}
    sensors = dict.fromkeys(("P1_s2", "P1_s12", "P1_s1"), sensor)
    found = diagnosis(2) | {"evidence": {"s1": 9.0, "s12": -5.0}, "suspect": "absent"}
    put(database, summary(1, sensors=sensors, diagnosis=found))
    names = [chart.name for chart in drawn(database, 0, 60).charts if chart.kind == "sensor"]
    assert names == ["P1_s1", "P1_s12", "P1_s2"]


def test_alarms_stops_and_lab_results_are_marked(database):
    put(
        database,
        summary(1, state="stopped"),
        event(2, "state", "", reason="running"),
        event(3, "alarm", "x"),
        event(4, "alarm_cleared", "x"),
        event(5, "lab_result", "value", reason="rejected", value=3.0, expected=1.0, sampled_at=99),
        event(6, "state", "", reason="learning"),
        summary(7, state="learning"),
    )
    found = drawn(database, 0, 500)
    spells = [(spell.kind, spell.start, spell.end) for spell in found.spells]
    assert spells == [("stopped", 60, 120), ("learning", 360, 420), ("alarm", 180, 240)]
    assert [(lab.of, lab.time, lab.used) for lab in found.labs] == [("value", 99, False)]
    assert drawn(database, 60, 120).labs == found.labs  # though it came after that
    assert (found.charts[0].name, found.charts[0].blame, found.charts[0].over) == (
        "x",
        "alarm",
        True,
    )


def test_the_probability_of_a_fault_is_charted_once_it_has_had_an_alarm(database):
    chance = dict.fromkeys(("last", "sd", "min", "max", "mean"), 0.9)
    values = dict.fromkeys(("probability.leak", "probability.stuck"), chance)
    put(database, summary(1, alarms=["leak"], values=values))
    names = [chart.name for chart in drawn(database, 0, 60).charts]
    assert names == ["probability.leak", "x", "y"]


def test_one_point_spans_a_minute_and_thinning_keeps_a_spike_and_a_hole(database):
    put(database, summary(1000))
    assert (found := drawn(database, 0, 60_000)).end - found.start == 60
    later = (n for n in range(1001, 4000) if not 2000 < n < 2500)
    put(database, *(summary(n, 50.0 if n == 3000 else 1.0) for n in later))
    sensor = (found := drawn(database, 0, 240_000)).charts[-1]
    assert len(found.time) <= 600 and sensor.value.count(None) == 1
    assert max(filter(None, sensor.high)) == 50
