"""E-mail through a server that defers, refuses or dawdles, and what an e-mail says."""

import asyncio
import json
import time

import pytest
import sqlalchemy as sql

from tests.support.fleet import event, status
from tests.support.fleet_store import put, told
from tests.support.mail_server import MailServer
from tools.fleet.acting import alarms
from tools.fleet.db import record, schema
from tools.fleet.db.database import Database
from tools.fleet.notify import mail
from tools.fleet.notify.mail import Mailer

ANA, BO = "ana@works.invalid", "bo@works.invalid"


@pytest.fixture
def database(own, tmp_path):
    return own(Database(str(tmp_path / "f")))


@pytest.fixture
def server(own):
    return own(MailServer())


def raise_alarms(database, *messages):
    put(database, *messages, channels=["mail"], now=time.time())


def received(server):
    return [(to, letter["Subject"].rpartition(", ")[2]) for to, letter in server.letters]


@pytest.mark.parametrize("reply", ["451 greylisted", "452 mailbox full", "552 too many recipients"])
def test_a_deferred_recipient_gets_the_mail_later_and_the_other_only_once(database, server, reply):
    server.refusing[BO] = reply
    raise_alarms(database, event(1, "alarm", "x"))
    (mailer := Mailer(database, server.settings(recipients=[ANA, BO]))).send_due()
    mailer.send_due()
    assert BO in mailer.problem and received(server) == [([ANA], "x (bias)")]
    server.refusing.clear()
    (restarted := Mailer(database, server.settings(recipients=[ANA, BO]))).send_due()
    restarted.send_due()
    assert received(server) == [([ANA], "x (bias)"), ([BO], "x (bias)")] and told(database) == []


def test_an_address_that_is_refused_for_good_is_reported_and_not_tried_again(database, server):
    server.refusing[BO] = "550 no such user"
    raise_alarms(database, event(1, "alarm", "x"))
    (mailer := Mailer(database, server.settings(recipients=[ANA, BO]))).send_due()
    assert mailer.problem == f"the mail server refuses {BO} (550)" and told(database) == []


def test_a_server_that_hangs_up_between_recipients_loses_nobody(database, server):
    server.refusing[BO] = "421 shutting down"
    raise_alarms(database, event(1, "alarm", "x"))
    mailer = Mailer(database, server.settings(recipients=[ANA, BO, "cy@works.invalid"]))
    mailer.send_due()
    server.refusing.clear()
    mailer.send_due()
    assert received(server) == [([ANA, BO, "cy@works.invalid"], "x (bias)")]


def test_a_server_that_is_slower_than_the_lease_gets_the_mail_once(database, own, monkeypatch):
    class Slow(MailServer):
        async def handle_DATA(self, *arguments):
            await asyncio.sleep(2)
            self.rival_found = rival._due(time.time())
            return await super().handle_DATA(*arguments)

    monkeypatch.setattr(mail, "_LEASE_S", 1.5)
    rival = Mailer(database, (server := own(Slow())).settings())
    raise_alarms(database, event(1, "alarm", "x"))
    Mailer(database, server.settings()).send_due()
    rival.send_due()
    assert server.rival_found == [] and len(server.letters) == 1


def test_an_alarm_that_is_shelved_before_its_mail_is_not_mailed_nor_is_its_end(database, server):
    raise_alarms(database, event(1, "alarm", "x"), event(2, "alarm", "y"))
    with database.writing() as connection:
        alarms.shelve(connection, record.Actor("ana", time.time()), 1, 600, "known")
    raise_alarms(database, event(3, "alarm_cleared", "x"))
    Mailer(database, server.settings()).send_due()
    ((_, letter),) = server.letters
    assert "y (bias)" in letter.get_content() and "x (bias)" not in letter.get_content()


def test_a_named_fault_is_one_alarm_and_the_highest_priority_leads(database, server):
    raise_alarms(
        database,
        event(1, "alarm", "x", "s/quiet", priority="low"),
        event(1, "alarm", "diagnosis", reason="abnormal", priority="high"),
        event(2, "alarm", "leak", reason="fault", priority="high"),
    )
    Mailer(database, server.settings()).send_due()
    ((_, letter),) = server.letters
    assert letter["Subject"] == "[plantwatch] 1 HIGH of 2 alarms on 2 gateways"
    assert [line.strip() for line in letter.get_content().splitlines() if "ALARM" in line] == [
        "ALARM: a, leak (fault) at 1970-01-01 00:02:00 UTC, high priority",
        "ALARM: a, x (bias) at 1970-01-01 00:01:00 UTC, low priority",
    ]


def test_the_webhook_has_the_priority_and_is_told_again_only_of_a_new_highest(database):
    changes = [
        event(seq, "alarm_priority", "x", priority=priority, detail=f"now {priority}")
        for seq, priority in enumerate(("high", "low", "high"), 2)
    ]
    put(database, event(1, "alarm", "x", priority="low"), *changes, event(5, "alarm", "old"))
    put(database, status(state="lost"))
    with database.reading() as connection:
        query = sql.select(schema.notices.c.body).order_by(schema.notices.c.id)
        calls = [json.loads(body) for body in connection.scalars(query)]
    assert [(call["id"], call["source"], call["priority"]) for call in calls] == [
        (1, "x", "low"),
        (1, "x", "high"),
        (2, "old", "medium"),  # from an agent that has no priorities
        (3, "gateway", "high"),
    ]
    assert calls[1]["detail"] == "now high"
