"""`v1/fleet` is one run of the released agent: its messages, the released monitor's databases on
SQLite and PostgreSQL, and what that monitor's API answered. `v2/fleet` is such a run of release 0.2,
with lab results and an operator's actions."""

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
from tools.fleet.db import counters, lab_log, migration, record, schema
from tools.fleet.db.database import Database
from tools.fleet.web import asset_list
from tools.fleet.web.report import report

HERE, KEYS = Path(__file__).parent, "site=chemicals&gateway=gw-01"


def sample(name):
    return gzip.decompress((HERE / f"{name}.gz").read_bytes())


MESSAGES = msgpack.unpackb(sample("v1/fleet/messages.msgpack"))
ANSWERS = json.loads(sample("v1/fleet/answers.json"))


def restored(database_url, folder):
    if "://" in database_url:
        with psycopg.connect(database_url) as connection:
            connection.execute(sample(f"{folder}/postgresql.sql"))
    else:
        Path(database_url).write_bytes(sample(f"{folder}/fleet.sqlite"))
    return database_url


@pytest.fixture
def released(database_url):
    return restored(database_url, "v1/fleet")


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
    assert holds(*([asset["summary"] for asset in one["assets"]] for one in (new, old)))
    assert (new["gateway"]["alarms"], new["gateway"]["version"]) == (3, "0.1.0")
    assert "11.99 ± 0.44 mol%" in fleet.get(f"/gateway?{KEYS}")
    page = fleet.get(f"/asset?{KEYS}&asset=tank")
    assert page.count('data-dialog="shelve"') == 1
    assert "weak_heating" in page and "350.03" in page
    worst = fleet.get("/api/assets")[0]
    assert (worst["asset"], worst["priority"], worst["suspect"]) == (
        "tank",
        "medium",
        "holdup_lower",
    )
    assert worst["score"] > 1 and "weak_heating" in worst["reason"]
    charts = fleet.get(f"/api/charts?{KEYS}&asset=tank")["charts"]
    assert [chart["name"] for chart in charts[:2]] == ["Diagnosis score", "holdup_lower"]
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
        sorted([alarm[key] for key in same] for alarm in answer)
        for answer in (fleet.get("/api/alarms?past=true"), ANSWERS["/api/alarms?past=true"])
    )
    assert new == old and told(database) == ["+nir", "+diagnosis", "+weak_heating"]
    assert [(a.user, a.detail) for a in read(database, record.latest, 9)] == [
        ("local", "nir (shift)")
    ]
    put(database, *(message for message in MESSAGES if not message[0].endswith("status")))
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
    assert [action.action for action in read(database, record.latest, 9)] == ["lab", "shelve"]


def test_a_database_of_release_0_2_answers_as_it_did_and_lists_its_lab_results(
    database_url, own, tmp_path
):
    fleet = own(Fleet(tmp_path, "--db", restored(database_url, "v2/fleet")))
    answers = json.loads(sample("v2/fleet/answers.json"))
    answers = answers["postgresql" if "://" in database_url else "sqlite"]
    keys = "site=works&gateway=gw"
    assert holds(fleet.get(route := f"/api/history?{keys}&asset=tank"), answers[route])
    new, old = fleet.get(route := f"/api/gateway?{keys}"), answers[route]
    assert all(holds(new[part], old[part]) for part in ("events", "status", "assets"))
    for route, same in (
        ("/api/alarms?past=true", ("id", "detail", "raised_time", "acknowledged_at")),
        ("/api/record", ("id", "made_at", "action", "detail")),
    ):
        assert holds(fleet.get(route), [{key: row[key] for key in same} for row in answers[route]])
    assert [entry["fate"] for entry in fleet.get("/api/record")[-2:]] == ["rejected", "used"]
    labs = fleet.get(f"/api/charts?{keys}&asset=tank")["labs"]
    assert [lab["value"] for lab in labs] == [201.5, 20.06, 200.5, 20.05]
    assert fleet.get("/api/assets")[0]["lab_time"] and "20.05" in fleet.get(
        f"/asset?{keys}&asset=tank"
    )


def test_a_database_of_version_3_opens_with_its_outcomes_results_and_outages(own, tmp_path):
    (path := tmp_path / "f").write_bytes(sample("v3/fleet.sqlite"))
    database = own(Database(str(path)))
    (row,) = read(database, asset_list.worst_first, NOW, asset_list.AssetFilter())
    assert (row.ranked.priority, row.ranked.model, row.alarm.outcome_note) == ("high", "1f", "seal")
    assert [result.value for result in read(database, lab_log.results_of, 1, "a")] == [7.1]
    assert read(database, report, NOW, "2001-09").least_available[0].down_s == 600
