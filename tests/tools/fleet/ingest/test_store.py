import random
import sqlite3

import pytest
import sqlalchemy as sql

from edge_agent.common.errors import InputError
from tests.support.fleet import event, status, summary
from tests.support.fleet_store import NOW, detail, put, read, spells
from tools.fleet.db import counters, schema
from tools.fleet.db.database import Database
from tools.fleet.db.retention import forget_before
from tools.fleet.ingest.streams import Streams
from tools.fleet.web import views
from tools.fleet.web.history import history


@pytest.fixture
def database(own, database_url):
    return own(Database(database_url))


def test_duplicates_are_dropped_and_a_gap_shows_until_it_is_filled(database):
    put(database, summary(3), summary(3), event(4, "mode", "x"), summary(8))
    put(database, summary(8), event(4, "mode", "x"))
    assert read(database, counters.counts) == {"stored": 3, "duplicate": 3}
    assert [(gap.first, gap.last) for gap in detail(database).gaps] == [(5, 7)]
    put(database, *map(summary, (6, 5, 7)))
    assert detail(database).gateway.missing == 0


def test_the_gaps_are_those_of_the_set_in_any_order():
    rng = random.Random(0)
    for _ in range(50):
        numbers, streams = rng.choices(range(1, 40), k=30), Streams(None)
        for number in numbers:
            streams.add("one", number)
        missing = [n for _, first, last in streams.gaps() for n in range(first, last + 1)]
        assert missing == sorted(set(range(min(numbers), max(numbers))) - set(numbers))


def test_a_late_backlog_fills_the_history_and_leaves_the_present(database):
    put(database, status(20, ["x"]), summary(20, 9.0, ["x"]))
    for late in (
        summary(1, 1.0),
        event(2, "alarm", "x"),
        summary(3, 3.0, ["x"]),
        event(4, "alarm_cleared", "x"),
        event(5, "alarm", "y"),
        event(6, "alarm_cleared", "y"),
        event(7, "alarm", "x"),
    ):
        put(database, late)
        assert [alarm.source for alarm in detail(database).alarms] == ["x"]
    assert detail(database).assets[0].summary.values["value"].last == 9.0
    assert spells(database) == [("x", 2, 4), ("x", 7, None), ("y", 5, 6)]
    series = read(database, history, 1, "a", (0, 1200))["value"]
    assert series.value == [1, 3, 9] and series.low == [0, 2, 8]


def test_alarms_follow_the_numbers_when_a_gateways_clock_goes_back(database):
    put(database, summary(10), event(11, "alarm", "x", time=5.0), summary(12, 7.0, ["x"], time=6.0))
    assert len(detail(database).alarms) == 1
    assert detail(database).assets[0].summary.values["value"].last == 7.0


def test_a_gateway_is_online_then_late_then_lost_and_the_worst_come_first(database):
    put(database, status(1), summary(1), now=NOW - 200)
    put(
        database,
        status(1, who="s/well"),
        status(1, ["x"], who="s/alarmed"),
        status(1, who="t/gone"),
    )
    put(database, status(who="t/gone", state="lost"))
    found = [(gateway.gateway, gateway.state) for gateway in read(database, views.fleet, NOW)]
    assert found == [("gone", "lost"), ("g", "late"), ("alarmed", "online"), ("well", "online")]
    assert [
        (gateway.version, gateway.alarms) for gateway in read(database, views.fleet, NOW, "T/ lost")
    ] == [("1.2", 1)]
    assert detail(database).assets[0].stale and not detail(database, NOW - 190).assets[0].stale


def test_an_old_retained_status_is_no_sign_of_life_and_a_backlog_is_stale(database):
    put(database, status(1), retained=True)
    assert detail(database).gateway.state == "late"
    put(database, status(500, depth=498), summary(2))
    assert detail(database).gateway.online and detail(database).assets[0].stale


def test_what_cannot_be_used_is_counted_and_holds_up_nothing(database):
    topic, good = summary(1)
    put(
        database,
        *((topic, bad) for bad in (b"", b"{", b"\xc1", b"[1]", good[:-3], b"\x91" * 100_000)),
        *(summary(2, **bad) for bad in ({"time": float("nan")}, {"time": 1e300}, {"stream": "\0"})),
        summary(2**63),
        summary(2, who="s/\x1b[2J"),
        (topic, good + b" " * 300_000),
        (topic.replace("v1", "v2"), good),
        ("plantwatch/v1/s/g/other", good),
        event(2, "alarm", "nul\0'; drop table alarms; --"),
        summary(3, float("nan"), ["x"]),
    )
    counts = {"malformed": 11, "oversized": 1, "newer_version": 1, "unknown_topic": 1, "stored": 2}
    assert read(database, counters.counts) == counts


def test_identity_comes_from_the_topic(database):
    put(database, (summary(1)[0], summary(1, asset="another", site="theirs", gateway="theirs")[1]))
    assert [asset.name for asset in detail(database).assets] == ["a"]


def test_retention_forgets_the_old_and_keeps_what_stands(database):
    put(database, event(1, "alarm", "y"), summary(2, 1.0, ["x"]), now=NOW - 100)
    put(database, status(1, who="s/retired", state="stopped"), now=NOW - 100)
    put(database, summary(3, 1.0, ["x"]))
    while forget_before(database, NOW - 50):
        pass
    assert spells(database) == [("x", 2, None)] and detail(database).events == []
    assert read(database, history, 1, "a", (0, 1e3))["value"].time == [180]
    assert [gateway.gateway for gateway in read(database, views.fleet, NOW)] == ["g"]


def test_a_database_of_a_later_release_is_refused(database, database_url):
    with database.writing() as connection:
        connection.execute(sql.update(schema.about).values(version=schema.FORMAT_VERSION + 1))
    with pytest.raises(InputError, match="later release"):
        Database(database_url)


def test_a_file_that_is_not_ours_is_refused_and_left_as_it_was(tmp_path):
    (text := tmp_path / "notes.txt").write_text("not a database " * 100)
    sqlite3.connect(other := tmp_path / "other.db").execute(
        "create table theirs (x)"
    ).connection.close()
    for path in (text, other):
        before = path.read_bytes()
        with pytest.raises(InputError, match=path.name):
            Database(str(path))
        assert path.read_bytes() == before
