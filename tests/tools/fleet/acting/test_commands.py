"""An operator's commands, through a real broker."""

import json
import time

import pytest

from edge_agent.site.mqtt import Broker
from tests.support.broker import Mosquitto
from tests.support.fleet import Fleet, Publisher, ask, event, status, summary
from tests.support.fleet_store import NOW, put, read
from tests.support.system import until
from tools.fleet.acting import commands, dispatch
from tools.fleet.db import record
from tools.fleet.db.database import Database
from tools.fleet.errors import Refusal

WHERE = {"site": "s", "gateway": "g", "asset": "a"}
LAB = WHERE | {"command": "lab", "value": 12.31, "sampled_at": 1e9}
TAKES = {"assets": {"a": {"commands": ["lab", "relearn"]}}}


def outcome(fleet):
    return fleet.get("/api/record")[0]["outcome"]


def test_a_command_crosses_from_the_pages_process_and_its_answer_comes_back(
    broker, own, tmp_path, database_url
):
    own(Fleet(tmp_path, "--mqtt", broker.url, "--db", database_url, "--no-pages", "--commands"))
    pages, heard = own(Fleet(tmp_path, "--db", database_url, "--commands")), broker.subscribe()
    (gateway := own(Publisher(broker.port))).send([status(**TAKES), summary(1)])
    until(lambda: pages.count("stored") == 1)
    for body, code, said in (
        (WHERE | {"command": "revert"}, 409, "does not allow 'revert'"),
        (LAB | {"asset": "other"}, 404, "no such asset"),
        (LAB | {"value": "12,3"}, 422, "$.value"),
        (LAB | {"setpoint": 1}, 422, "unknown field"),
        (WHERE | {"command": "write"}, 422, "write"),
        (b" " * 9000, 422, "over 8192 bytes"),
    ):
        assert (answer := pages.post("/api/commands", body))[0] == code and said in answer[1]
    assert pages.post("/api/commands", LAB)[0] == 202
    assert pages.post("/api/commands", WHERE | {"command": "relearn", "duration": 60})[0] == 202
    until(lambda: len(heard.of("command")) == 2)
    lab, relearn = heard.of("command")
    assert lab == {
        "command": "lab",
        "asset": "a",
        "value": 12.31,
        "sampled_at": 1e9,
        "id": lab["id"],
    }
    gateway.send(
        [
            event(1, "command_accepted", "", "s/other", command_id=lab["id"]),
            event(2, "command_refused", "", command_id=relearn["id"], detail="it is stopped"),
        ]
    )
    until(lambda: outcome(pages) == "refused")
    answers = [(action["outcome"], action["answer"]) for action in pages.get("/api/record")]
    assert answers == [("refused", "it is stopped"), ("sent", None)]
    assert "it is stopped" in pages.get("/asset?site=s&gateway=g&asset=a")


def test_without_the_flag_no_command_is_offered_or_taken(broker, own, tmp_path):
    fleet = own(Fleet(tmp_path, "--mqtt", broker.url, "--db", tmp_path / "f"))
    own(Publisher(broker.port)).send([status(**TAKES), summary(1)])
    until(lambda: fleet.count("stored") == 1)
    assert "normal now" not in fleet.get("/asset?site=s&gateway=g&asset=a")
    assert fleet.post("/api/commands", LAB)[0] == 403 and fleet.get("/api/record") == []
    assert "Relearn" in json.loads(ask(f"{fleet.url}/openapi.json")[1])["components"]["schemas"]


def test_a_command_that_the_broker_denies_says_so(own, tmp_path):
    (rules := tmp_path / "acl").write_text("topic read plantwatch/#\n")
    broker = own(Mosquitto(f"allow_anonymous true\nacl_file {rules}"))
    url = f"mqtt://127.0.0.1:{broker.guarded_port}"
    fleet = own(Fleet(tmp_path, "--mqtt", url, "--db", tmp_path / "f", "--commands"))
    own(Publisher(broker.port)).send([status(**TAKES), summary(1)])
    until(lambda: fleet.count("stored") == 1)
    fleet.post("/api/commands", LAB)
    until(lambda: outcome(fleet) == "failed")
    assert "check its access list" in fleet.get("/api/record")[0]["answer"]


def submit(database, command, now=NOW):
    with database.writing() as connection:
        commands.submit(connection, record.Actor("ana", now), command)


def test_no_command_waits_to_be_obeyed_much_later(own, tmp_path):
    database = own(Database(str(tmp_path / "f")))
    put(database, status(**TAKES), summary(1))
    with pytest.raises(Refusal, match="the gateway is late"):
        submit(database, commands.Relearn(**WHERE), NOW + 600)
    submit(database, commands.Relearn(**WHERE))
    dispatch.expire(database, NOW + 61)
    assert read(database, record.latest, 1)[0].outcome == "failed"


def test_a_released_gateway_is_sent_no_id_and_its_answers_are_taken_in_order(own, tmp_path, broker):
    database, heard = own(Database(str(tmp_path / "f"))), broker.subscribe()
    put(database, status(), summary(1), now=time.time())
    for value in (1.0, 2.0):
        submit(database, commands.Lab(**WHERE, value=value, sampled_at=5.0), time.time())
        assert dispatch.send_next(database, Broker(url=broker.url))
    first = until(lambda: heard.of("command"))[0]
    assert first == {"command": "lab", "asset": "a", "value": 1.0, "sampled_at": 5.0}
    put(database, event(2, "command_accepted", ""), event(3, "command_refused", "", asset=None))
    assert [action.outcome for action in read(database, record.latest, 2)] == [
        "refused",
        "accepted",
    ]


def test_only_an_agent_that_knows_expires_has_a_command_kept_for_it(own, tmp_path, broker):
    database, away = own(Database(str(tmp_path / "f"))), broker.subscribe()
    away.client.disconnect()
    away.client.loop_stop()
    for who, features in (("s/old", None), ("s/new", ["expires"])):
        clock = {"time": 5000.0, "features": features}  # decades from the monitor's
        put(database, status(who=who, **TAKES, **clock), summary(1, who=who), now=time.time())
        submit(database, commands.Relearn("s", who[2:], "a"), time.time())
        assert dispatch.send_next(database, Broker(url=broker.url))
    away.client.reconnect()
    away.client.loop_start()
    (kept,) = until(lambda: away.heard)
    assert kept.topic == "plantwatch/v1/s/new/command"
    assert json.loads(kept.payload)["expires"] == pytest.approx(5060, abs=5)
    dispatch.expire(database, time.time() + 61)
    assert [action.outcome for action in read(database, record.latest, 2)] == ["expired"] * 2


def test_a_lab_result_waits_in_the_monitor_for_a_gateway_and_can_be_cancelled(
    own, tmp_path, broker
):
    database, now = own(Database(str(tmp_path / "f"))), time.time()
    put(database, status(**TAKES), summary(1), status(state="lost"), now=now)
    for value in (1.0, 2.0):
        submit(database, commands.Lab(**WHERE, value=value, sampled_at=value), now)
    assert not dispatch.send_next(database, Broker(url=broker.url))
    with database.writing() as connection:
        commands.cancel(connection, record.Actor("ana", now), 1)
    put(database, status(2, **TAKES), now=now + 60)
    assert dispatch.send_next(database, Broker(url=broker.url))
    assert [action.outcome for action in read(database, record.latest, 2)] == ["sent", "cancelled"]
