"""A thousand gateways on loopback. The broker, the senders and the monitor share the machine."""

import time

import pytest

from tests.support.fleet import Fleet, Publisher, status, summary
from tests.support.system import until
from tools.fleet.incoming import parse
from tools.fleet.schema import Database
from tools.fleet.store import store

pytestmark = pytest.mark.study
GATEWAYS = [f"site-{n // 10}/gw-{n % 10}" for n in range(1000)]


def summaries(numbers):
    for seq in numbers:
        for n, who in enumerate(GATEWAYS):
            yield summary(seq, alarms=["x"] * (n % 20 == 0), who=who)


def test_the_rate_of_storing_and_the_pages_with_a_million_summaries(
    broker, own, tmp_path, database_url
):
    database = own(Database(database_url))
    store(database, [parse(*status(who=who)) for who in GATEWAYS], time.time())
    for seq in range(1, 961, 10):
        store(database, [parse(*each) for each in summaries(range(seq, seq + 10))], time.time())
    fleet = own(Fleet(tmp_path, "--mqtt", broker.url, "--db", database_url))
    messages, publisher = list(summaries(range(961, 1001))), own(Publisher(broker.port))
    began = time.monotonic()
    publisher.send(messages)
    until(lambda: time.sleep(0.3) or fleet.count("stored") == 1_000_000, 120)
    rate, took = len(messages) / (time.monotonic() - began), {}
    keys = "site=site-0&gateway=gw-0"
    for path in (
        "/",
        "/api/gateways",
        "/alarms",
        f"/gateway?{keys}",
        f"/api/history?{keys}&asset=a&hours=24",
    ):
        times = []
        for _ in range(10):
            began = time.monotonic()
            fleet.get(path)
            times.append(time.monotonic() - began)
        took[path.partition("?")[0]] = round(1e3 * max(times))
    with database.reading() as connection:
        query = (
            "select pg_database_size(current_database())"
            if database.shared
            else "select page_count * page_size from pragma_page_count, pragma_page_size"
        )
        size = connection.exec_driver_sql(query).scalar() / 1e6
    print(f"\n{database_url[:10]}: {rate:.0f} a second; slowest of ten, in ms: {took}")
    print(f"{size:.0f} bytes on disk for a summary of {len(messages[1][1])}")
    assert rate >= 2000 and took["/"] < 300
