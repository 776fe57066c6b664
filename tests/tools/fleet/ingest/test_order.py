"""No clock, backup or clone of a gateway hides its news, and no process replays old news."""

import pytest

from tests.support.fleet import event, status, summary
from tests.support.fleet_store import NOW, detail, put, read, standing, told
from tools.fleet.db import counters
from tools.fleet.db.database import Database
from tools.fleet.web import views
from tools.fleet.web.history import history

YEAR, WILL = 365 * 86400.0, status(state="lost")


@pytest.fixture
def database(own, database_url):
    return own(Database(database_url))


def shown(database):
    return detail(database).assets[0].summary.values["value"].last


@pytest.mark.parametrize("with_status", [True, False])
@pytest.mark.parametrize(("before", "after"), [(YEAR, 0), (0, -YEAR)])
def test_a_new_stream_is_news_wherever_the_clock_was(database, before, after, with_status):
    put(database, *[status(5, time=NOW + before)] * with_status, summary(6, time=NOW + before))
    new = {"stream": "two", "time": NOW + after}
    put(database, *[status(0, **new)] * with_status, summary(1, 45.0, **new))
    put(database, event(2, "alarm", "x", **new))
    assert (shown(database), standing(database), told(database)) == (45, ["x"], ["+x"])
    assert not with_status or not detail(database).assets[0].stale


@pytest.mark.parametrize("time", [-5.0, 1000 * NOW])
def test_a_clock_that_is_off_the_calendar_hides_no_alarm(database, time):
    for _ in range(2):
        put(database, status(0, time=time), summary(1, 45.0, ["x"], time=time))
    assert (shown(database), told(database)) == (45, ["+x"])
    assert read(database, counters.counts) == {"stored": 1, "duplicate": 1}


def test_the_backlog_of_a_stream_that_is_over_stays_history(database):
    put(database, status(1), status(0, stream="two", time=NOW))
    put(database, summary(1, 45.0, ["x"], stream="two", time=NOW))
    put(database, summary(2), summary(3, time=NOW + YEAR))
    assert (shown(database), told(database)) == (45, ["+x"])


def test_events_from_the_future_do_not_crowd_out_the_latest(database):
    put(database, *(event(n, "mode", "old", time=NOW + YEAR) for n in range(1, 60)), now=NOW - 9)
    put(database, event(60, "mode", "new", time=NOW))
    assert detail(database).events[0].source == "new"


@pytest.mark.parametrize("clock", [NOW, 30.0], ids=["clock right", "clock of the backup"])
def test_a_gateway_restored_from_a_backup_loses_nothing(database, clock):
    life = [summary(n, float(n)) for n in range(1, 11)]
    put(database, *life)
    again = [summary(4, 44.0, time=clock), event(5, "alarm", "x", time=clock + 1)]
    put(database, life[2], *again)  # the backup's outbox still held the third
    put(database, *again)
    assert (shown(database), standing(database), told(database)) == (44, ["x"], ["+x"])
    assert read(database, counters.counts) == {"stored": 12, "duplicate": 3}
    assert sum(filter(None, read(database, history, 1, "a", (0, 600))["value"].value)) >= 55
    assert detail(database).started_over_at == NOW and detail(database).gateway.missing == 0


def test_a_restored_gateways_backlog_is_history_once_its_status_has_come(database):
    put(database, status(1), *map(summary, range(2, 21)), status(20))
    put(database, status(8, ["x"], time=NOW))
    put(database, event(5, "alarm", "y"), event(6, "alarm_cleared", "y"), event(7, "alarm", "x"))
    put(database, summary(8, 88.0, ["x"]))
    assert (shown(database), told(database)) == (88, ["+x"])


def test_one_message_with_a_wild_number_and_time_is_outlived(database):
    put(database, status(1), summary(2**52, time=9e10), status(2), status(3))
    put(database, summary(4, 4.0, ["x"]))
    assert (shown(database), standing(database)) == (4, ["x"])


@pytest.mark.parametrize("stream", ["one", "two"], ids=["with the outbox", "with a new outbox"])
def test_a_clone_is_named_and_neither_twin_clears_the_others_alarm(database, stream):
    def minute(n, *twins):
        for source, own in twins:
            at = {"stream": own, "time": NOW + 60 * n}
            messages = WILL, status(n, [source], **at), summary(n + 1, 1.0, [source], **at)
            put(database, *messages, now=at["time"])

    for n in range(30):
        minute(n, ("x", "one"), ("y", stream))
        if n == 5:
            settled = told(database)
    assert told(database) == settled and standing(database) == ["gateway", "gateway", "x", "y"]
    assert "twin" in [alarm.reason for alarm in detail(database).alarms]
    for n in range(30, 45):
        minute(n, ("x", "one"))
    assert standing(database) == ["x"] and detail(database).gateway.missing == 0


def test_a_process_that_returns_replays_no_old_will(database):
    missed = [WILL, *(status(n, ["x"] * (n == 3)) for n in range(2, 40)), WILL, status(40)]
    for reader in "ab":
        put(database, status(1), reader=reader)
    put(database, *missed, reader="a")
    truth = ["+gateway", "-gateway", "+x", "-x", "+gateway", "-gateway"]
    for message in missed:
        put(database, message, reader="b", now=NOW + 3600)
        assert told(database) == truth
    put(database, WILL, reader="b")  # it has caught up, so this one is news
    assert detail(database).gateway.state == "lost"


def test_a_process_that_missed_statuses_goes_on_from_the_retained_one(database):
    put(database, status(50), reader="b")
    put(database, status(50), status(51), reader="a")
    put(database, status(60, time=5.0), reader="b", retained=True)
    put(database, status(61, ["x"], time=65.0), reader="b")
    assert standing(database) == ["x"]


def test_a_batch_that_comes_again_after_a_crash_is_told_once(database):
    for _ in range(2):
        put(database, status(1), WILL, status(2, ["x"]), status(3))
    assert told(database) == ["+gateway", "-gateway", "+x", "-x"]
    assert detail(database).started_over_at is None


def test_a_gateway_that_reconnects_with_the_same_status_is_back(database):
    put(database, status(1), WILL, status(1))
    assert detail(database).gateway.online and not standing(database)


def test_a_flood_of_alarms_is_held_to_an_allowance_and_hides_no_other(database):
    put(database, status(1, ["quiet"], who="s/other"), now=NOW - 60)
    lists = [[f"{n % 2}-{i}" for i in range(1000)] for n in range(10)]
    put(database, *(status(n, listed) for n, listed in enumerate(lists)))
    assert len(told(database)) < 4100
    assert "flood" in [alarm.reason for alarm in detail(database).alarms]
    assert "quiet" in [alarm.source for alarm in read(database, views.alarm_list, NOW, limit=30)]
    put(database, status(11, ["x"]), now=NOW + 300)
    assert standing(database) == ["x"]
