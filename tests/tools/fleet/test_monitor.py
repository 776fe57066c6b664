"""The command, with a real broker and real databases."""

import csv
import http.server
import json
import re
import threading
from pathlib import Path

import pytest
import sqlalchemy as sql

from tests.support.fleet import Fleet, Publisher, ask, event, status, summary
from tests.support.system import plantwatch, until
from tools.fleet.db import counters, schema
from tools.fleet.db.database import Database
from tools.fleet.web import views


def stream(count):
    return [summary(1 + n // 20, who=f"s/g{n % 20}") for n in range(count)]


def stored(database):
    with database.reading() as connection:
        return connection.scalar(sql.select(sql.func.count()).select_from(schema.summaries))


def kill_in_mid_stream(victim, database, publisher, count):
    sending = threading.Thread(target=publisher.send, args=(stream(count),))
    sending.start()
    until(lambda: stored(database) > 200)
    victim.close()
    assert stored(database) < count
    sending.join()


def assert_each_is_stored_once(database, count):
    until(lambda: stored(database) >= count, 60, lambda: stored(database))
    with database.reading() as connection:
        assert stored(database) == counters.counts(connection)["stored"] == count
        assert [gateway.missing for gateway in views.fleet(connection, 0)] == [0] * 20


def test_a_monitor_killed_in_mid_stream_loses_nothing(broker, own, tmp_path, database_url):
    flags = ("--mqtt", broker.url, "--db", database_url)
    first, database = own(Fleet(tmp_path, *flags)), own(Database(database_url))
    kill_in_mid_stream(first, database, own(Publisher(broker.port)), 8000)
    own(Fleet(tmp_path, *flags))
    assert_each_is_stored_once(database, 8000)


def test_two_processes_share_the_load_and_one_is_killed(broker, own, tmp_path, postgres):
    url, publisher = postgres.new_database(), own(Publisher(broker.port))
    publisher.send([status(who="s/g0")], retain=True)
    flags = ("--mqtt", broker.url, "--db", url, "--no-pages", "--share")
    first, _ = (own(Fleet(tmp_path, *flags, name)) for name in "ab")
    kill_in_mid_stream(first, database := own(Database(url)), publisher, 8000)
    until(lambda: stored(database) >= 4000)
    own(Fleet(tmp_path, *flags, "a"))
    assert_each_is_stored_once(database, 8000)
    pages = own(Fleet(tmp_path, "--db", url))
    assert pages.count("duplicate") < 4000
    assert [gateway["gateway"] for gateway in pages.get("/api/gateways?q=1.2")] == ["g0"]


def test_nothing_is_acknowledged_while_the_database_is_away(broker, own, tmp_path, postgres):
    fleet = own(Fleet(tmp_path, "--mqtt", broker.url, "--db", postgres.new_database()))
    postgres.stop()
    try:
        own(Publisher(broker.port)).send(stream(100))
        fleet.says("cannot be written")
        code, page = ask(fleet.url)
        assert code == 503 and "not storing" in page
    finally:
        postgres.start()
    until(lambda: fleet.count("stored") == 100)


def test_the_api_metrics_and_exports(broker, own, tmp_path):
    fleet = own(Fleet(tmp_path, "--mqtt", broker.url, "--db", tmp_path / "f"))
    messages = [status(2, ["=cmd()"], depth=4), summary(1, 5.0), summary(3, 6.0, ["=cmd()"])]
    own(Publisher(broker.port)).send([*messages, (summary(1)[0], b"junk")])
    until(lambda: fleet.count("malformed") == 1)
    (gateway,), (alarm,) = fleet.get("/api/gateways"), fleet.get("/api/alarms")
    assert (gateway["state"], gateway["backlog"], gateway["missing"]) == ("online", 4, 1)
    assert 'plantwatch_gateway_alarms{gateway="g",site="s"} 1.0' in fleet.get("/metrics")
    keys = "site=s&gateway=g&asset=a"
    assert fleet.get(f"/api/history?{keys}")["value"]["high"] == [6, 7]
    assert (
        fleet.get(f"/api/history.csv?{keys}")
        .splitlines()[2]
        .startswith("1970-01-01T00:03:00Z,value,6")
    )
    assert next(csv.DictReader(fleet.get("/api/alarms.csv").splitlines()))["source"] == "'=cmd()"
    assert ask(f"{fleet.url}/api/alarms/{alarm['id']}/acknowledge", "POST")[0] == 204
    assert fleet.get("/api/gateways")[0]["unacknowledged"] == 0
    for path, code in (("/api/gateway?site=s&gateway=no", 404), (f"/asset?{keys}&hours=nan", 422)):
        assert ask(fleet.url + path)[0] == code
    described = json.loads(fleet.get("/openapi.json"))
    assert described["components"]["schemas"]["Gateway"]["properties"].keys() == gateway.keys()


def test_the_webhook_gets_each_alarm_in_order_though_it_fails_at_first(broker, own, tmp_path):
    calls = []

    class Hook(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            calls.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(503 if len(calls) == 1 else 200)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        hook = f"http://127.0.0.1:{server.server_port}/secret"
        fleet = own(
            Fleet(tmp_path, "--mqtt", broker.url, "--db", tmp_path / "f", "--webhook", hook)
        )
        raised = event(1, "alarm", "x")
        own(Publisher(broker.port)).send([raised, raised, summary(2), status(state="lost")])
        until(lambda: len(calls) == 4)
        server.shutdown()
    told = [(call["kind"], call["source"]) for call in calls[1:]]
    assert told == [("alarm", "x"), ("alarm_cleared", "x"), ("alarm", "gateway")]
    assert "secret" not in fleet.output


def test_a_huge_message_never_reaches_the_monitor(broker, own, tmp_path):
    fleet = own(Fleet(tmp_path, "--mqtt", broker.url, "--db", tmp_path / "f"))
    topic, publisher = summary(1)[0], own(Publisher(broker.port))

    def peak_mib():
        text = Path(f"/proc/{fleet.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", text)[1]) / 1024

    publisher.send([(topic, bytes(300_000))])
    until(lambda: fleet.count("oversized") == 1)
    before = peak_mib()
    publisher.send([(topic, bytes(60 * 2**20)), summary(1)])
    until(lambda: fleet.count("stored") == 1)
    assert peak_mib() - before < 20


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--host 0.0.0.0", "needs --users"),
        ("--share a", "needs a PostgreSQL"),
        ("--db mysql://u:secret@127.0.0.1/x", "must be a file"),
        ("--db absent/f", "unable to open"),
        ("--webhook ftp://127.0.0.1/secret", "http://"),
        ("--mqtt mqtt://u:secret@127.0.0.1", "cannot hold a user"),
        ("--smtp smtp://127.0.0.1", "needs both"),
        ("--smtp smtp://u:secret@127.0.0.1 --mail-to a@b.invalid", "no user in it"),
        ("--smtp smtp://127.0.0.1 --mail-to nobody", "is not NAME@DOMAIN"),
        ("--cert absent.pem --port 0", "matching pair"),
    ],
)
def test_a_command_line_that_cannot_work_says_why(broker, tmp_path, flags, said):
    output = plantwatch("fleet", "--mqtt", broker.url, *flags.split(), status=2, cwd=tmp_path)
    assert said in output and "secret" not in output
