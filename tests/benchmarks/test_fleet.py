"""Ten thousand gateways of five assets each, on loopback.

Sender, broker, database and monitor share the machine. So the figures are judged by the processor
time of the monitor and PostgreSQL together, and the wall clock is only printed.
"""

import contextlib
import json
import os
import time
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.fleet import Fleet, Postgres, Publisher, status, summary
from tests.support.fleet_store import put, read
from tests.support.system import until
from tests.support.timing import at_least, at_most
from tools.fleet.db import counters
from tools.fleet.db.database import Database
from tools.fleet.db.schema import assets

pytestmark = pytest.mark.study
GATEWAYS = [f"site-{n // 10}/gw-{n % 10}" for n in range(10_000)]
KEYS = "site=site-0&gateway=gw-0"
ASSETS = "abcde"
PAGES = "/", "/assets", "/assets?q=c&site=site-7", "/models", "/alarms", "/report"
OTHERS = f"/api/charts?{KEYS}&asset=a", "/api/gateways", "/api/assets", "/metrics"
HISTORY = """
    WITH RECURSIVE earlier(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM earlier WHERE n < 18)
    INSERT INTO summaries
    SELECT gateway, asset, n, asset, time - 60 * n, received_at, payload FROM summaries, earlier
"""


@pytest.fixture(scope="module")
def postgres():
    with contextlib.closing(Postgres(durable=True)) as server:
        yield server


def alarms_of(n, asset="a"):
    return ["x"] if n % 20 == 0 and asset == "a" else []


def summaries(turn):
    """One of every asset, with no two from a gateway near each other."""
    return [
        summary(
            seq,
            alarms=alarms_of(n, asset),
            who=who,
            asset=asset,
            diagnosis={
                "verdict": "healthy",
                "score": n * seq % 97 / 97,
                "faults": [],
                "evidence": {},
            },
        )
        for seq in range(5 * turn + 1, 5 * turn + 6)
        for n, who in enumerate(GATEWAYS)
        for asset in [ASSETS[(n + seq) % 5]]
    ]


def cpu_s(parents):
    """Of these processes and their children, living or ended."""
    ticks = 0
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            fields = path.read_text().rpartition(")")[2].split()
            if {int(path.parent.name), int(fields[1])} & parents:
                ticks += sum(map(int, fields[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


def fill(database):
    statuses = [status(125, alarms_of(n), who) for n, who in enumerate(GATEWAYS)]
    messages = [*statuses, *summaries(24)]
    for start in range(0, len(messages), 1000):
        put(database, *messages[start : start + 1000], now=time.time(), channels=())
    with database.writing() as connection:
        connection.exec_driver_sql(HISTORY)
        rows = [with_a_trend(row) for row in connection.execute(assets.select()).mappings()]
        database.put(connection, assets, rows)
        if database.shared:  # as its autovacuum would have by then
            connection.exec_driver_sql("ANALYZE")


def with_a_trend(row):
    """As after a few hours. The trend is most of an asset's row."""
    state = json.loads(row["present"])
    state["headline"]["points"] = [[300.25 * n, 0.123456] for n in range(18)]
    return {**row, "present": json.dumps(state).encode()}


def test_storing_and_the_pages_with_a_million_summaries(
    broker, own, tmp_path, database_url, postgres
):
    fill(database := own(Database(database_url)))
    fleet = own(Fleet(tmp_path, "--mqtt", broker.url, "--db", database_url))
    messages, publisher = summaries(25), own(Publisher(broker.port))
    kind, working = "PostgreSQL" if database.shared else "SQLite", {fleet.process.pid, postgres.pid}
    began, used = time.monotonic(), cpu_s(working)
    publisher.send(messages)
    until(lambda: time.sleep(0.2) or read(database, counters.counts)["stored"] == 100_000, 600)
    rate, cpu_rate = (len(messages) / s for s in (time.monotonic() - began, cpu_s(working) - used))
    print(f"\n{kind}: {rate:.0f} a second, {cpu_rate:.0f} a second of CPU")
    cpu_ms = {}
    for route in (*PAGES, *OTHERS):
        fleet.get(route)  # which compiles its template
        turns, began, used = 5 if route in PAGES else 1, time.monotonic(), cpu_s(working)
        for _ in range(turns):
            fleet.get(route)
        cpu_ms[route] = 1e3 * (cpu_s(working) - used) / turns
        print(
            f"{route}: {1e3 * (time.monotonic() - began) / turns:.0f} ms, {cpu_ms[route]:.0f} of CPU"
        )
    with database.reading() as connection:
        query = (
            "select pg_total_relation_size('summaries')"
            if database.shared
            else "select sum(pgsize) from dbstat where name like '%summaries%'"
        )
        size = connection.exec_driver_sql(query).scalar() / 1e6
    print(f"{size:.0f} bytes on disk for a summary of {len(messages[1][1])}")
    at_least(
        f"{kind}, summaries a second of CPU", cpu_rate, 2000, 3000 if database.shared else 2000
    )
    for route in ("/", "/assets"):
        at_most(f"{kind}, ms of CPU for {route}", cpu_ms[route], 550, aim=300)
