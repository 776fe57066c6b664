"""Ten thousand gateways on loopback. Sender, broker, database and monitor share the machine.

The limits are by the wall clock, so it needs an idle machine. Beside each figure is the CPU time of
the monitor and PostgreSQL together, which a busy machine changes much less.
"""

import os
import time
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.fleet import Fleet, Publisher, status, summary
from tests.support.fleet_store import put, read
from tests.support.system import until
from tools.fleet.db import counters
from tools.fleet.db.database import Database

pytestmark = pytest.mark.study
GATEWAYS = [f"site-{n // 10}/gw-{n % 10}" for n in range(10_000)]
KEYS = "site=site-0&gateway=gw-0"
ROUTES = "/", "/?q=site-7", "/alarms", f"/api/charts?{KEYS}&asset=a", "/api/gateways", "/metrics"
HISTORY = """
    WITH RECURSIVE earlier(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM earlier WHERE n < 95)
    INSERT INTO summaries SELECT gateway, 'earlier', n, asset, time - 60 * n, received_at, payload
    FROM summaries, earlier
"""


def alarms_of(n):
    return ["x"] * (n % 20 == 0)


def summaries(*numbers):
    return [
        summary(seq, alarms=alarms_of(n), who=who)
        for seq in numbers
        for n, who in enumerate(GATEWAYS)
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
    statuses = [status(100, alarms_of(n), who) for n, who in enumerate(GATEWAYS)]
    messages = [*statuses, *summaries(101)]
    for start in range(0, len(messages), 1000):
        put(database, *messages[start : start + 1000], now=time.time(), channels=())
    with database.writing() as connection:
        connection.exec_driver_sql(HISTORY)
        if database.shared:  # as its autovacuum would have by then
            connection.exec_driver_sql("ANALYZE")


def test_storing_and_the_pages_with_a_million_summaries(
    broker, own, tmp_path, database_url, postgres
):
    fill(database := own(Database(database_url)))
    fleet = own(Fleet(tmp_path, "--mqtt", broker.url, "--db", database_url))
    messages, publisher = summaries(102, 103, 104, 105), own(Publisher(broker.port))
    working = {fleet.process.pid, postgres.pid}
    began, used = time.monotonic(), cpu_s(working)
    publisher.send(messages)
    until(lambda: time.sleep(0.1) or read(database, counters.counts)["stored"] == 50_000, 300)
    rate, cpu_rate = (len(messages) / s for s in (time.monotonic() - began, cpu_s(working) - used))
    kind = "PostgreSQL" if database.shared else "SQLite"
    print(f"\n{kind}: {rate:.0f} a second, {cpu_rate:.0f} a second of CPU")
    slowest_ms = {}
    for route in ROUTES:
        times, used = [], cpu_s(working)
        for _ in range(10):
            began = time.monotonic()
            fleet.get(route)
            times.append(1e3 * (time.monotonic() - began))
        slowest_ms[route], cpu_ms = max(times), 100 * (cpu_s(working) - used)
        print(f"{route}: {min(times):.0f} to {max(times):.0f} ms, {cpu_ms:.0f} ms of CPU")
    with database.reading() as connection:
        query = (
            "select pg_database_size(current_database())"
            if database.shared
            else "select page_count * page_size from pragma_page_count, pragma_page_size"
        )
        size = connection.exec_driver_sql(query).scalar() / 1e6
    print(f"{size:.0f} bytes on disk for a summary of {len(messages[1][1])}")
    assert rate >= (3000 if database.shared else 2000) and slowest_ms["/"] < 300
