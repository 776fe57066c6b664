"""The ranking of assets, the models, and the month's report, on both databases."""

from datetime import UTC, datetime

import pytest

from tests.support.fleet import event, status, summary
from tests.support.fleet_store import put, read
from tools.fleet.acting import alarms
from tools.fleet.db import lab_log, record
from tools.fleet.db.database import Database
from tools.fleet.db.headline import Headline
from tools.fleet.db.retention import forget_before
from tools.fleet.web import asset_list
from tools.fleet.web.alarm_list import AlarmFilter, alarm_list, with_their_parts
from tools.fleet.web.asset_list import AssetFilter
from tools.fleet.web.report import report
from tools.fleet.web.sparkline import sparkline

DAY = 86400.0
MARCH, APRIL = (datetime(2026, month, 1, tzinfo=UTC).timestamp() for month in (3, 4))


@pytest.fixture
def database(own, database_url):
    return own(Database(database_url))


def diagnosed(asset, seq, score, priority=None, who="s/g", **found):
    verdict = "abnormal" if priority else "healthy"
    found = {"verdict": verdict, "score": score, "faults": [], "evidence": {"x": 5.0}} | found
    alarm = {"source": "diagnosis", "reason": "abnormal", "detail": "worn", "priority": priority}
    return summary(seq, 1.0, [alarm] if priority else [], who, asset, diagnosis=found, time=MARCH)


def ranked(database, now=MARCH, **only):
    return [row.ranked for row in read(database, asset_list.worst_first, now, AssetFilter(**only))]


def act(database, now, action, *arguments):
    with database.writing() as connection:
        action(connection, record.Actor("ana", now), *arguments)


def test_assets_rank_by_priority_and_then_by_score_and_a_shelved_alarm_does_not_count(database):
    put(
        database,
        *(status(who=who, time=MARCH) for who in ("s/g", "t/g")),
        diagnosed("shelved", 1, 0.9, "high"),
        diagnosed("well", 2, 0.1),
        diagnosed("low", 3, 50.0, "low"),
        diagnosed("high", 4, 12.0, "high"),
        diagnosed("highest", 1, 26.0, "high", "t/g", suspect="y"),
        summary(5, alarms=["probe"], asset="100%_fused", time=MARCH),
        now=MARCH,
    )
    act(database, MARCH, alarms.shelve, 1, 600, "known")
    assert [(a.asset, a.state, a.priority, a.suspect) for a in ranked(database)] == [
        ("highest", "alarm", "high", "y"),
        ("high", "alarm", "high", "x"),
        ("100%_fused", "alarm", "medium", "probe"),
        ("low", "alarm", "low", "x"),
        ("shelved", "shelved", None, "x"),
        ("well", "healthy", None, None),
    ]
    for only, names in (
        ({"q": "HIGH"}, ["highest", "high"]),
        ({"q": "%_"}, ["100%_fused"]),
        ({"site": "t"}, ["highest"]),
        ({"state": "healthy"}, ["well"]),
        ({"priority": "low"}, ["low"]),
    ):
        assert [asset.asset for asset in ranked(database, **only)] == names


def test_an_asset_in_alarm_is_counted_among_the_stale_ones_too(database):
    messages = status(time=MARCH), diagnosed("worn", 1, 9.0, "low"), diagnosed("well", 2, 0.1)
    put(database, *messages, now=MARCH)
    for now, stale in ((MARCH, []), (MARCH + 500, ["worn", "well"])):
        assert [asset.asset for asset in ranked(database, now, state="stale")] == stale
        assert read(database, asset_list.tally, now, AssetFilter())["stale"] == len(stale)


def test_an_asset_that_cannot_be_judged_is_not_called_healthy(database):
    put(database, status(time=MARCH), diagnosed("a", 1, 0.2, verdict="unfamiliar"), now=MARCH)
    assert [asset.state for asset in ranked(database, state="running")] == ["unfamiliar"]
    assert read(database, asset_list.tally, MARCH, AssetFilter())["healthy"] == 0


def test_the_reason_is_in_the_words_of_now_and_not_of_the_onset(database):
    put(database, event(1, "alarm", "diagnosis", reason="abnormal", detail="slightly worn"))
    put(database, diagnosed("a", 2, 30.0, "high"))
    assert ranked(database)[0].reason == "worn"


def test_a_model_is_stale_for_its_lab_its_drift_or_its_age(database):
    def lab(rmse):
        return {"of": "value", "results": 9, "rmse": rmse, "bias": 0.0, "last_lab_rmse": 1.0}

    fits = {"old": MARCH - 400 * DAY, "sound": MARCH - 30 * DAY}
    infos = {name: {"fitted": {"at": at, "version": "1", "id": name}} for name, at in fits.items()}
    infos["sound"]["fitted"]["scores"] = {"rmse": 0.3}
    infos["worse"] = {"fitted": {"at": MARCH, "version": "1", "scores": {"rmse": 0.2}}}
    results = [
        event(n, "lab_result", "value", asset="forgotten", time=MARCH - (20 - n) * DAY, value=n)
        for n in (1, 2, 3)
    ]
    put(
        database,
        status(time=MARCH, assets=infos),
        *results,
        event(4, "command_accepted", "", asset="relearned", reason="relearn", time=MARCH),
        diagnosed("relearned", 5, 0.2, drift=6.0),
        *(
            summary(seq, asset=name, lab=lab(rmse), time=MARCH)
            for seq, (name, rmse) in enumerate(
                {"forgotten": 0.5, "useless": 1.1, "old": 0.5, "sound": 0.5, "worse": 0.5}.items(),
                6,
            )
        ),
        now=MARCH,
    )
    assert {asset.asset: (asset.doubts, asset.relearns) for asset in ranked(database)} == {
        "forgotten": (["the lab has gone silent"], 0),
        "useless": (["it does no better than holding the last lab result"], 0),
        "old": (["it was fitted over a year ago"], 0),
        "relearned": (["the plant is far from the fitted normal, and a relearn hides it"], 1),
        "worse": (["its error is over twice what the fit promised"], 0),
        "sound": ([], 0),
    }


def test_estimates_share_a_scale_only_if_they_are_of_one_model():
    lines = [
        Headline(model=model, points=[(0, level), (60, level + 1)])
        for model, level in (("kiln", 60), ("kiln", 70), (None, 0.4), (None, 12))
    ]
    scales = [(drawn.low, drawn.high) for drawn in (sparkline(line, lines) for line in lines)]
    assert scales == [(60, 71), (60, 71), (0.4, 1.4), (12, 13)]


def test_a_lab_result_is_listed_once_with_its_last_fate_in_any_order(database):
    def result(seq, reason, **more):
        return event(seq, "lab_result", "value", reason=reason, value=124.2, sampled_at=5, **more)

    put(database, result(3, "used"), result(1, "rejected", cause="decimal_point"))
    put(database, *(event(seq, "mode", "") for seq in range(4, 70)))
    assert [r.fate for r in read(database, lab_log.results_of, 1, "a")] == ["used"]
    put(database, result(70, "withdrawn"))
    assert [r.fate for r in read(database, lab_log.results_of, 1, "a")] == ["withdrawn"]


def test_a_result_that_a_killed_agent_reads_again_is_listed_once(database):
    def found(seq, time):
        keys = {"reason": "used", "value": 0.44, "time": time, "sampled_at": time - 600}
        return event(seq, "lab_result", "value", **keys)

    put(database, found(1, MARCH), status(1, time=MARCH + 31, uptime=1.0), found(2, MARCH + 32))
    assert len(read(database, lab_log.results_of, 1, "a")) == 1
    put(database, found(3, MARCH + DAY))  # the lab may well find the same on another day
    assert len(read(database, lab_log.results_of, 1, "a")) == 2


def month_of_alarms(database):
    """Alarms 1 to 4 are of March, and the fifth is raised as April begins."""
    raised = [
        (MARCH, "a"),
        (MARCH + DAY, "b"),
        (MARCH + 2 * DAY, "b"),
        (APRIL - 1, "b"),
        (APRIL, "a"),
    ]
    for n, (time, asset) in enumerate(raised):
        priority = "low" if n else "high"
        put(
            database,
            event(2 * n + 1, "alarm", "x", asset=asset, time=time, priority=priority),
            now=time,
        )
        put(
            database,
            event(2 * n + 2, "alarm_cleared", "x", asset=asset, time=time + 9),
            now=time + 9,
        )
    act(database, MARCH + 60, alarms.close, 1, "real", "seal")
    act(database, MARCH + DAY + 100, alarms.close, 2, "false", "")
    act(database, MARCH + 2 * DAY + 500, alarms.acknowledge, 3)


def test_a_report_counts_its_month_and_outlasts_the_history(database):
    month_of_alarms(database)
    for _ in range(2):
        found = read(database, report, APRIL + DAY, "2026-03")
        assert found.outcomes == {"real": 1, "instrument": 0, "planned": 0, "false": 1, "none": 2}
        assert [(alarm.id, alarm.outcome_note) for alarm in found.caught] == [(1, "seal")]
        assert [(n.asset, n.alarms, n.false) for n in found.noisiest] == [("b", 3, 1), ("a", 1, 0)]
        waits = [(a.priority, a.alarms, a.acknowledged, a.mean_wait_s) for a in found.attention]
        assert waits == [("high", 1, 1, 60), ("low", 3, 2, 300)]
        while forget_before(database, APRIL + 100 * DAY):
            pass
    assert read(database, report, APRIL + DAY, "2026-03", "elsewhere").alarms == 0


def test_a_named_fault_is_one_alarm_and_one_event_with_an_abnormal_that_outlasts_it(database):
    put(
        database,
        event(1, "alarm", "diagnosis", reason="abnormal"),
        event(2, "alarm", "leak", reason="fault"),
        event(3, "alarm_cleared", "leak", reason="fault"),
        event(4, "alarm_cleared", "diagnosis", reason="abnormal"),
        event(5, "alarm", "diagnosis", reason="abnormal"),
        event(6, "alarm_cleared", "diagnosis", reason="abnormal"),
    )
    act(database, MARCH, alarms.close, 2, "real", "")
    found = read(database, report, MARCH, "1970-01")
    assert (found.alarms, found.outcomes["none"]) == (2, 1)
    (leak,) = read(database, with_their_parts, found.caught)
    assert (leak.source, leak.raised_time, leak.cleared_time) == ("leak", 60, 240)


def test_alarms_are_filtered_by_date_priority_and_outcome(database):
    month_of_alarms(database)
    for only, numbers in (
        (AlarmFilter(since=MARCH + DAY, until=APRIL), [2, 3, 4]),
        (AlarmFilter(priority="high"), [1]),
        (AlarmFilter(outcome="none", until=APRIL), [3, 4]),
    ):
        assert sorted(a.id for a in read(database, alarm_list, APRIL, True, only=only)) == numbers


def test_an_outage_is_split_between_months_and_one_that_goes_on_is_counted(database):
    def heard(time, who="s/g"):
        put(database, status(who=who, time=time, status_period=DAY), now=time)

    for who in ("s/g", "s/gone"):
        for days in range(10, 0, -1):
            heard(APRIL - days * DAY, who)
        put(database, status(who=who, state="lost"), now=APRIL - DAY)
    for days in range(1, 5):
        heard(APRIL + days * DAY)
    march, april = (read(database, report, APRIL + 4 * DAY, m) for m in ("2026-03", "2026-04"))
    assert march.availability == pytest.approx(0.9)
    away = [(gateway.gateway, gateway.down_s / DAY) for gateway in april.least_available]
    assert away == [("gone", 4), ("g", 1)]
    assert read(database, report, APRIL, "2026-02").availability is None
