"""`v1/fleet` is one run of the released agent: its messages, the released monitor's databases on
SQLite and PostgreSQL, and what that monitor's API answered."""

import gzip
import json
import time
from pathlib import Path

import msgpack
import psycopg
import pytest
import sqlalchemy as sql

from tests.support.fleet import Fleet, status, summary
from tests.support.fleet_store import NOW, detail, put, read, told
from tools.fleet.db import counters, migration, record, schema
from tools.fleet.db.database import Database

HERE, KEYS = Path(__file__).parent, "site=chemicals&gateway=gw-01"


def sample(name):
    return gzip.decompress((HERE / f"{name}.gz").read_bytes())


MESSAGES = msgpack.unpackb(sample("v1/fleet/messages.msgpack"))
ANSWERS = json.loads(sample("v1/fleet/answers.json"))


@pytest.fixture
def released(database_url):
    if "://" in database_url:
        with psycopg.connect(database_url) as connection:
            connection.execute(sample("v1/fleet/postgresql.sql"))
    else:
        Path(database_url).write_bytes(sample("v1/fleet/fleet.sqlite"))
    return database_url


def holds(new, old):
    """Whether `new` is `old`, but for added keys."""
    if isinstance(old, dict):
        return all(holds(new[key], old[key]) for key in old)
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == (pytest.approx(old, rel=1e-12) if isinstance(old, float) else old)


def assert_shown_in_full(fleet, last_status):
    for asset in ("feed", "tank"):
        route = f"/api/history?{KEYS}&asset={asset}"
        assert holds(fleet.get(route), ANSWERS[route])
    new, old = fleet.get(f"/api/gateway?{KEYS}"), ANSWERS[f"/api/gateway?{KEYS}"]
    assert holds(new["events"], old["events"]) and holds(new["status"], last_status)
    assert holds(*([each["summary"] for each in one["assets"]] for one in (new, old)))
    assert (new["gateway"]["alarms"], new["gateway"]["version"]) == (3, "0.1.0")
    assert "11.99 ± 0.44 mol%" in fleet.get(f"/gateway?{KEYS}")
    page = fleet.get(f"/asset?{KEYS}&asset=tank")
    assert page.count('data-dialog="shelve"') == 1
    assert "weak_heating" in page and "350.03" in page
    charts = fleet.get(f"/api/charts?{KEYS}&asset=tank")["charts"]
    assert [each["name"] for each in charts[:2]] == ["Diagnosis score", "holdup_lower"]
    assert len(charts) == 2 + 6 + 6


def test_a_released_agent_shows_in_full(own, tmp_path):
    put(own(Database(str(tmp_path / "f"))), *MESSAGES, now=time.time())
    last = json.loads([payload for topic, payload in MESSAGES if topic.endswith("status")][-1])
    assert_shown_in_full(own(Fleet(tmp_path, "--db", tmp_path / "f")), last)


def test_a_released_database_opens_with_all_its_history_and_goes_on(released, own, tmp_path):
    fleet, database = own(Fleet(tmp_path, "--db", released)), own(Database(released))
    assert_shown_in_full(fleet, last := ANSWERS[f"/api/gateway?{KEYS}"]["status"])
    same = ("id", "source", "detail", "raised_time", "standing", "acknowledged_by")
    new, old = (
        sorted([alarm[key] for key in same] for alarm in each)
        for each in (fleet.get("/api/alarms?past=true"), ANSWERS["/api/alarms?past=true"])
    )
    assert new == old and told(database) == ["+nir", "+diagnosis", "+weak_heating"]
    assert [(a.user, a.detail) for a in read(database, record.latest, 9)] == [
        ("local", "nir (shift)")
    ]
    put(database, *(each for each in MESSAGES if not each[0].endswith("status")))
    assert read(database, counters.counts) == {"stored": 136, "duplicate": 136}
    stream = last["outbox"]["stream"]
    put(database, summary(137, who="chemicals/gw-01", asset="feed", stream=stream), status(1))
    assert told(database)[3:] == ["-nir"] and len(fleet.get("/api/gateways")) == 2


def test_a_migration_that_is_cut_short_leaves_the_released_database(released, own, monkeypatch):
    def fail(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(migration, "status_columns", fail)
        Database(released)
    url = released.replace("://", "+psycopg://") if "://" in released else f"sqlite:///{released}"
    engine = sql.create_engine(url, poolclass=sql.NullPool)
    assert schema.shelves.name not in sql.inspect(engine).get_table_names()
    assert len(detail(own(Database(released)), who="chemicals/gw-01").alarms) == 3


def test_a_database_of_version_2_opens_with_its_shelf_record_and_restore(own, tmp_path):
    (path := tmp_path / "f").write_bytes(sample("v2/fleet.sqlite"))
    found = detail(database := own(Database(str(path))))
    assert (found.alarms[0].shelved_why, found.started_over_at) == ("known", NOW)
    assert found.assets[0].summary.values["value"].last == 7
    assert [each.action for each in read(database, record.latest, 9)] == ["lab", "shelve"]
