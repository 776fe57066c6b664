"""Acknowledging, shelving, and a named fault with its `abnormal`."""

import pytest

from tests.support.fleet import event, summary
from tests.support.fleet_store import NOW, detail, put, read, told
from tools.fleet.acting import alarms
from tools.fleet.db import record
from tools.fleet.db.database import Database
from tools.fleet.errors import NotFound, Refusal
from tools.fleet.web import views


@pytest.fixture
def database(own, database_url):
    return own(Database(database_url))


def act(database, action, source, *arguments, user="ana", now=NOW):
    (number,) = (alarm.id for alarm in detail(database).alarms if alarm.source == source)
    with database.writing() as connection:
        action(connection, record.Actor(user, now), number, *arguments)


def counted(database, now=NOW, folded=False):
    (gateway,) = read(database, views.fleet, now, folded=folded)
    return gateway.alarms, gateway.unacknowledged, gateway.shelved


def test_a_shelved_alarm_is_quiet_while_it_chatters_and_comes_back_as_new(database):
    put(database, summary(1, 1.0, ["x", "y"]))
    act(database, alarms.acknowledge, "x")
    act(database, alarms.shelve, "x", 3600, "new probe on order", user="bo")
    put(database, *(summary(n, 1.0, ["y", "x"][: 1 + n % 2]) for n in range(2, 10)))
    assert counted(database) == (1, 1, 1) and told(database) == ["+x", "+y", "-x"]
    (shelved,) = read(database, views.alarm_list, NOW, shelved=True)
    assert (shelved.shelved_by, shelved.shelved_why) == ("bo", "new probe on order")
    act(database, alarms.acknowledge, "x")
    assert not alarms.bring_back(database, NOW + 3599, ["webhook"])
    assert alarms.bring_back(database, NOW + 3600, ["webhook"])
    assert counted(database, NOW + 3600) == (2, 2, 0)
    put(database, summary(10, 1.0, ["y"]))
    assert told(database)[3:] == ["+x", "-x"]


def test_an_alarm_that_cleared_on_the_shelf_does_not_come_back(database):
    put(database, summary(1, 1.0, ["x"]))
    act(database, alarms.shelve, "x", 60, "cleaning")
    put(database, summary(2))
    assert [alarm.standing for alarm in read(database, views.alarm_list, NOW, shelved=True)] == [
        False
    ]
    alarms.bring_back(database, NOW + 60, ["webhook"])
    assert told(database) == ["+x", "-x"]
    put(database, summary(3, 1.0, ["x"]), now=NOW + 61)
    assert counted(database, NOW + 61) == (1, 1, 0) and told(database)[2:] == ["+x"]


def test_the_record_says_who_did_what(database):
    put(database, summary(1, 1.0, ["x"]))
    act(database, alarms.acknowledge, "x")
    act(database, alarms.acknowledge, "x", user="late")
    act(database, alarms.shelve, "x", 28800, "known", user="bo")
    act(database, alarms.unshelve, "x", user="cy", now=NOW + 5)
    assert counted(database, NOW + 5)[0] == 1
    with pytest.raises(Refusal, match="not shelved"):
        act(database, alarms.unshelve, "x", now=NOW + 6)
    with pytest.raises(NotFound), database.writing() as connection:
        alarms.acknowledge(connection, record.Actor("ana", NOW), 99)
    assert [(a.user, a.action, a.asset, a.detail) for a in read(database, record.latest, 9)] == [
        ("cy", "unshelve", "a", "x (bias)"),
        ("bo", "shelve", "a", "x (bias) for 8 h: known"),
        ("ana", "acknowledge", "a", "x (bias)"),
    ]


def test_a_named_fault_and_its_abnormal_are_handled_as_one(database):
    put(database, event(1, "alarm", "diagnosis", reason="abnormal"))
    put(database, event(2, "alarm", "leak", reason="fault"))
    assert counted(database, folded=True) == (1, 1, 0) and counted(database) == (2, 2, 0)
    act(database, alarms.acknowledge, "leak")
    assert counted(database) == (2, 0, 0)
    put(database, event(3, "alarm_cleared", "leak", reason="fault"))
    assert counted(database, folded=True) == (1, 0, 0)
    put(database, event(4, "alarm", "fouling", reason="fault"))
    act(database, alarms.shelve, "fouling", 60, "cleaning tonight")
    assert counted(database) == (0, 0, 2)


def test_bringing_back_a_named_fault_that_has_cleared_brings_back_its_abnormal(database):
    put(database, event(1, "alarm", "diagnosis", reason="abnormal"))
    put(database, event(2, "alarm", "leak", reason="fault"))
    act(database, alarms.shelve, "leak", 600, "known")
    put(database, event(3, "alarm_cleared", "leak", reason="fault"))
    with database.writing() as connection:
        alarms.unshelve(connection, record.Actor("ana", NOW), 2)
    alarms.bring_back(database, NOW, [])
    assert counted(database) == (1, 1, 0)


def test_an_outcome_moves_to_the_fault_once_that_is_named_and_so_counts_once(database):
    put(database, event(1, "alarm", "diagnosis", reason="abnormal"))
    act(database, alarms.close, "diagnosis", "real", "it drips")
    put(database, event(2, "alarm", "leak", reason="fault"))
    outcomes = {alarm.source: alarm.outcome_note for alarm in detail(database).alarms}
    assert outcomes == {"diagnosis": None, "leak": "it drips"}


def test_an_acknowledged_alarm_is_new_again_when_its_priority_rises(database):
    put(database, event(1, "alarm", "x", priority="medium"))
    act(database, alarms.acknowledge, "x")
    put(database, event(2, "alarm_priority", "x", priority="low"))
    assert counted(database) == (1, 0, 0)
    put(database, event(3, "alarm_priority", "x", priority="high"))
    assert counted(database) == (1, 1, 0)
