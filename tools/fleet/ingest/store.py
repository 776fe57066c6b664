"""Stores a batch of messages in one transaction, in any order and any number of times.

The rows of a batch's gateways are locked first, so several processes can share a database. History
takes every message. The present takes only one that is newer than what it holds.
"""

import hashlib
import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import Event, Status, Summary
from tools.fleet.db.alarm_log import Channel
from tools.fleet.db.counters import count
from tools.fleet.db.database import Database, Row, is_database_fault
from tools.fleet.db.headline import asset_columns
from tools.fleet.db.schema import assets, events, gateways, summaries
from tools.fleet.db.status_columns import status_columns
from tools.fleet.ingest.current_state import BatchContext, TrackedGateway
from tools.fleet.ingest.incoming import Incoming
from tools.fleet.ingest.order import SOLE_READER
from tools.fleet.ingest.stored_state import read_asset

log = logging.getLogger(__name__)

_Name = tuple[str, str]  # site and gateway
_LOCKED = (
    *("id", "site", "name", "state", "heard_at", "status_time", "status_at", "patience_s"),
    *("streams", "missing", "memory", "watched_since_at", "clock_rate"),
)


def store(
    database: Database,
    batch: Sequence[Incoming | str],
    now: float,
    channels: Sequence[Channel] = (),
    reader: str = SOLE_READER,
) -> None:
    """A string in the batch is why a message was skipped. `channels` are told of alarms.

    Should one message defeat us, it would come again for ever and hold up every gateway. So the
    batch is halved until that one is alone, and then it goes to the history only.
    """
    try:
        _store(database, batch, now, channels, reader)
    except Exception as error:
        if is_database_fault(error):  # the broker keeps the batch until that is mended
            raise
        if half := len(batch) // 2:
            for part in (batch[:half], batch[half:]):
                store(database, part, now, channels, reader)
        else:
            _store(database, batch, now, channels, reader, history_only=True)
            log.exception("a message could not be taken into the present")


def _store(
    database: Database,
    batch: Sequence[Incoming | str],
    now: float,
    channels: Sequence[Channel],
    reader: str,
    history_only: bool = False,
) -> None:
    counts = Counter(
        incoming for incoming in batch if isinstance(incoming, str) and incoming != "ignored"
    )
    messages = [incoming for incoming in batch if not isinstance(incoming, str)]
    with database.writing() as connection:
        known = _lock(database, BatchContext(connection, now, channels, reader), messages)
        fresh = _keep(database, connection, known, messages, now)
        for place, incoming in enumerate(messages):
            gateway, message = known[incoming.site, incoming.gateway], incoming.message
            if history_only:
                counts["malformed"] += 1
            elif isinstance(message, Status):
                gateway.take_status(message, incoming.payload, incoming.retained)
            elif place in fresh:
                gateway.take(incoming.asset, message, fresh[place])
                counts["stored"] += 1
            else:
                counts["duplicate"] += 1
        _save(database, connection, list(known.values()))
        count(connection, counts)


def history_key(stream: str, payload: bytes) -> str:
    """What a message is stored under, in place of its stream, when another has its number.

    No stream has a tab in it. A repeat gets the same key, and so is still known as one.
    """
    return f"{stream}\t{hashlib.blake2b(payload, digest_size=8).hexdigest()}"


def _lock(
    database: Database, batch: BatchContext, messages: list[Incoming]
) -> dict[_Name, TrackedGateway]:
    """Rows are made and locked in one order, so that two processes cannot wait for each other."""
    names, connection = sorted({(m.site, m.gateway) for m in messages}), batch.connection
    if not names:
        return {}
    sites, own = ({name[i] for name in names} for i in (0, 1))
    near = sql.select(gateways.c.site, gateways.c.name, gateways.c.id)
    near = near.where(database.among(gateways.c.site, sites), database.among(gateways.c.name, own))
    ids = {(site, name): number for site, name, number in connection.execute(near).all()}
    if new := [(site, name) for site, name in names if (site, name) not in ids]:
        blank = [
            {"site": site, "name": name} | status_columns(site, name, None) for site, name in new
        ]
        connection.execute(database.insert(gateways).on_conflict_do_nothing(), blank)
        ids = {(site, name): number for site, name, number in connection.execute(near).all()}
    numbers = [ids[name] for name in names]
    rows = sql.select(*gateways.c[_LOCKED])
    rows = rows.where(database.among(gateways.c.id, numbers)).order_by(gateways.c.id)
    found = {
        row.id: TrackedGateway(batch, dict(zip(_LOCKED, row, strict=True)))
        for row in connection.execute(rows.with_for_update()).all()
    }
    known = {name: found[ids[name]] for name in names}
    _read_assets(database, connection, known, messages)
    return known


def _read_assets(
    database: Database,
    connection: sql.Connection,
    known: dict[_Name, TrackedGateway],
    messages: list[Incoming],
) -> None:
    """Those that the batch speaks of. A status speaks of all that its gateway has."""
    by_number = {gateway.row["id"]: gateway for gateway in known.values()}
    whole, named = set[int](), set[tuple[int, str]]()
    for incoming in messages:
        number = known[incoming.site, incoming.gateway].row["id"]
        if isinstance(incoming.message, Status):
            whole.add(number)
        elif incoming.asset:
            named.add((number, incoming.asset))
    wanted = [database.among(assets.c.gateway, whole)] if whole else []
    if named := {key for key in named if key[0] not in whole}:
        wanted.append(database.with_keys(assets, named))
    for condition in wanted:
        query = sql.select(*assets.c["gateway", "name", "present"]).where(condition)
        for number, name, present in connection.execute(query).all():
            by_number[number].assets[name] = read_asset(present)
    for number in whole:
        by_number[number].has_all_assets = True


def _keep(
    database: Database,
    connection: sql.Connection,
    known: dict[_Name, TrackedGateway],
    messages: list[Incoming],
    now: float,
) -> dict[int, str]:
    """Add to the history. Returns the place in the batch, and the key, of each that is new."""
    fresh: dict[int, str] = {}
    for table, kind in ((summaries, Summary), (events, Event)):
        rows: dict[int, Row] = {
            place: {
                "gateway": known[incoming.site, incoming.gateway].row["id"],
                "stream": message.stream,
                "seq": message.seq,
                "asset": incoming.asset,
                "time": message.time,
                "received_at": now,
                "payload": incoming.payload,
            }
            for place, incoming in enumerate(messages)
            if isinstance(message := incoming.message, kind) and not isinstance(message, Status)
        }
        fresh |= _add(database, connection, table, rows)
        taken = {place: row for place, row in rows.items() if place not in fresh}
        fresh |= _add(database, connection, table, _unlike(database, connection, table, taken))
    return fresh


def _key(row: Row) -> tuple[Any, ...]:
    return row["gateway"], row["stream"], row["seq"]


def _add(
    database: Database, connection: sql.Connection, table: sql.Table, rows: dict[int, Row]
) -> dict[int, str]:
    firsts = {_key(row): place for place, row in reversed(rows.items())}
    added = database.add_new(connection, table, [rows[place] for place in sorted(firsts.values())])
    return {firsts[key]: key[1] for key in added}


def _unlike(
    database: Database, connection: sql.Connection, table: sql.Table, rows: dict[int, Row]
) -> dict[int, Row]:
    """Those that differ from the message that has their number, under keys of their own."""
    numbers: dict[tuple[int, str], list[int]] = {}
    for row in rows.values():
        numbers.setdefault((row["gateway"], row["stream"]), []).append(row["seq"])
    held: dict[tuple[int, str, int], bytes] = {}
    for (gateway, stream), own in numbers.items():
        query = sql.select(table.c.seq, table.c.payload).where(
            table.c.gateway == gateway, table.c.stream == stream, database.among(table.c.seq, own)
        )
        held |= {(gateway, stream, seq): payload for seq, payload in connection.execute(query)}
    return {
        place: {**row, "stream": history_key(row["stream"], row["payload"])}
        for place, row in rows.items()
        if held.get(_key(row)) != row["payload"]
    }


def _save(database: Database, connection: sql.Connection, known: list[TrackedGateway]) -> None:
    alike: dict[tuple[str, ...], list[Row]] = {}  # by the columns that changed
    presents = []
    for gateway in known:
        if changes := gateway.changes():
            alike.setdefault(tuple(changes), []).append({"id": gateway.row["id"]} | changes)
        for name in gateway.changed:
            present = gateway.assets[name]
            time = present.summary.time if present.summary else None
            row = asset_columns(name, present.headline, time, present.interval)
            blob = msgspec.json.encode(present)
            presents.append({"gateway": gateway.row["id"], "name": name, "present": blob} | row)
    for rows in alike.values():
        database.update(connection, gateways, rows)
    database.put(connection, assets, presents)
