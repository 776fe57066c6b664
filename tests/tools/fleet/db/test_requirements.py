"""What is needed of a database at the start, and its failures after that."""

import sqlite3

import psycopg
import pytest
import sqlalchemy as sql

from edge_agent.common.errors import InputError
from tests.support.fleet import event
from tests.support.fleet_store import put, read, standing, told
from tools.fleet.db import counters
from tools.fleet.db.database import Database


def run(url, *statements):
    with psycopg.connect(url, autocommit=True) as connection:
        for statement in statements:
            connection.execute(statement)


@pytest.fixture
def shared(postgres):
    """The administrator's URL, a role that may do all that storing needs, and the role's URL."""
    Database(url := postgres.new_database()).close()
    role = f"r{url.rpartition('/')[2]}"
    grants = (
        f"grant all on all {what} in schema public to {role}" for what in ("tables", "sequences")
    )
    run(url, f"create role {role} login", *grants)
    return url, role, url.replace("postgres@", f"{role}@")


def test_an_sqlite_without_returning_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(InputError, match=r"3\.35 or later is needed"):
        Database(str(tmp_path / "f"))


def test_an_encoding_that_cannot_hold_every_name_is_refused(postgres):
    url = postgres.new_database()
    run(url, "create database latin encoding 'LATIN1' locale 'C' template template0")
    with pytest.raises(InputError, match="has the encoding LATIN1") as refusal:
        Database(f"{url.rpartition('/')[0]}/latin")
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ("revoke insert on alarms from {}", "lacks INSERT on the table alarms"),
        (
            "revoke all on sequence alarms_id_seq from {}",
            "lacks USAGE on the sequence alarms_id_seq",
        ),
        ("alter role {} set default_transaction_read_only = on", "is read-only"),
    ],
)
def test_a_role_that_cannot_store_is_refused_but_may_serve_pages(shared, change, said):
    url, role, own_url = shared
    run(url, change.format(role))
    with pytest.raises(InputError, match=said):
        Database(own_url, to_store=True)
    Database(own_url).close()


@pytest.mark.parametrize(
    ("harm", "cure"),
    [
        ("revoke all on sequence alarms_id_seq from {}", "grant all on alarms_id_seq to {}"),
        ("alter table notices rename to away", "alter table away rename to notices"),
        ("select setval('alarms_id_seq', 1, false)", "select setval('alarms_id_seq', 9)"),
        (
            "select setval('alarms_id_seq', 9223372036854775807)",
            "select setval('alarms_id_seq', 9)",
        ),
    ],
)
def test_a_failure_of_the_database_is_never_the_fault_of_the_message(shared, own, harm, cure):
    url, role, own_url = shared
    put(database := own(Database(own_url, to_store=True)), event(1, "alarm", "before"))
    run(url, harm.format(role))
    with pytest.raises(sql.exc.SQLAlchemyError):  # so the broker is not told that it is stored
        put(database, event(2, "alarm", "during"))
    run(url, cure.format(role))
    put(database, event(2, "alarm", "during"))
    assert standing(database) == ["before", "during"] and told(database) == ["+before", "+during"]
    assert read(database, counters.counts) == {"stored": 2}


def test_no_statement_is_prepared_since_a_pooler_would_lose_it(postgres, own):
    database = own(Database(postgres.new_database()))
    for seq in range(1, 10):
        put(database, event(seq, "alarm", f"t{seq}"))
    with database.reading() as connection:
        assert connection.scalar(sql.text("select count(*) from pg_prepared_statements")) == 0
