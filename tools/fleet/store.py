"""Stores a batch of messages in one transaction, in any order and any number of times.

The rows of a batch's gateways are locked first, so several processes can share a database. History
takes every message. The present takes only one that is newer than what it holds.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import AlarmSummary, Event, Status, Summary
from tools.fleet.alarm_book import AlarmBook, Key, storable
from tools.fleet.incoming import Incoming
from tools.fleet.schema import Database, assets, counters, events, gateways, summaries
from tools.fleet.streams import Streams

_MOST_ASSETS = 2000  # of a gateway
_OVERTAKEN_S = 30.0  # a status that comes later than this after a newer one: the clock went back
_LOST: Key = ("gateway", "lost")


class Position(NamedTuple):
    stream: str
    seq: int
    time: float

    def follows(self, other: "Position | None") -> bool:
        """By number where that is possible, as a gateway's clock can step."""
        if other is None or other.stream != self.stream:
            return other is None or self.time >= other.time
        return self.seq > other.seq


class Present(msgspec.Struct):
    summary: Position | None = None
    interval: float = 60.0  # between its summaries
    alarms_as_of: Position | None = None
    standing: list[Key] = []


class _Gateway:
    """One gateway's rows, as a batch changes them."""

    def __init__(self, connection: sql.Connection, row: Any, now: float, notify: bool) -> None:
        self.row, self.streams = dict(row._mapping), Streams(row.streams)
        self.assets: dict[str, Present] = {}
        self.changed: set[str] = set()
        self._connection, self._now, self._notify = connection, now, notify

    def take_status(self, status: Status, payload: bytes, retained: bool) -> None:
        row, time = self.row, status.time
        if time is not None and row["status_time"] is not None:
            overtaken = retained or self._now - row["status_at"] < _OVERTAKEN_S
            if overtaken and time < row["status_time"]:
                return
        if (status.state == "lost") != (row["state"] == "lost"):
            if status.state == "lost":
                self._book("").open(_LOST, "the broker has lost the gateway", self._now, True)
            else:
                self._book("").close(_LOST, self._now)
        row["state"] = status.state
        if time is None:
            return
        if time != row["status_time"]:  # a retained one may be old, and is no sign of life
            row["status_at"] = min(time, self._now) if retained else self._now
        row |= {"status": payload, "status_time": time}
        row["heard_at"] = max(row["heard_at"], row["status_at"] if retained else self._now)
        if status.alarms is not None and status.outbox:
            at = Position(status.outbox.stream, min(max(status.outbox.seq, 0), 2**53), time)
            for name in {*self.assets, *status.alarms}:
                if self.has_room_for(name):
                    self._set_alarms(name, status.alarms.get(name, []), at)

    def take(self, asset: str, message: Summary | Event) -> None:
        """One that was not stored before."""
        at = Position(message.stream, message.seq, message.time)
        self.row["heard_at"] = self._now
        if isinstance(message, Summary):
            present = self._present(asset)
            if at.follows(before := present.summary):
                if before and at.time > before.time:  # one long wait is an outage, not a period
                    present.interval = min(at.time - before.time, 4 * present.interval + 60)
                present.summary = at
            self._set_alarms(asset, message.alarms, at)
        elif asset and message.kind in ("alarm", "alarm_cleared"):
            self._take_alarm(asset, message, at)

    def has_room_for(self, asset: str) -> bool:
        return not asset or asset in self.assets or len(self.assets) < _MOST_ASSETS

    def _present(self, asset: str) -> Present:
        self.changed.add(asset)
        return self.assets.setdefault(asset, Present())

    def _book(self, asset: str) -> AlarmBook:
        names = self.row["site"], self.row["name"], asset
        return AlarmBook(self._connection, self.row["id"], names, self._now, self._notify)

    def _set_alarms(self, asset: str, alarms: list[AlarmSummary], at: Position) -> None:
        if not at.follows((present := self._present(asset)).alarms_as_of):
            return
        details = {(storable(each.source), storable(each.reason)): each.detail for each in alarms}
        for key in present.standing:
            if key not in details:
                self._book(asset).close(key, at.time)
        for key, detail in details.items():
            if key not in present.standing:
                self._book(asset).open(key, detail, at.time, by_event=False)
        present.standing, present.alarms_as_of = list(details), at

    def _take_alarm(self, asset: str, event: Event, at: Position) -> None:
        present, book, raised = self._present(asset), self._book(asset), event.kind == "alarm"
        key, known = (storable(event.source), storable(event.reason)), present.alarms_as_of
        if known and not at.follows(known):
            if raised:
                book.opened_earlier(key, event.detail, at.time, known.time)
            else:
                book.closed_earlier(key, at.time)
            return
        present.alarms_as_of = at
        if raised and key not in present.standing:
            book.open(key, event.detail, at.time, by_event=True)
            present.standing.append(key)
        elif not raised and key in present.standing:
            book.close(key, at.time)
            present.standing.remove(key)


def store(
    database: Database, batch: Sequence[Incoming | str], now: float, notify: bool = False
) -> None:
    """A string in the batch is why a message was skipped. `notify` feeds the webhook."""
    counts = Counter(each for each in batch if isinstance(each, str) and each != "ignored")
    messages = [each for each in batch if not isinstance(each, str)]
    with database.writing() as connection:
        known = _lock(database, connection, messages, now, notify)
        fresh = _keep(database, connection, known, messages, now)
        for each in messages:
            gateway, message = known[each.site, each.gateway], each.message
            if isinstance(message, Status):
                gateway.take_status(message, each.payload, each.retained)
            elif (key := (gateway.row["id"], message.stream, message.seq)) in fresh:
                fresh.remove(key)
                gateway.streams.add(message.stream, message.seq)
                if gateway.has_room_for(each.asset):
                    gateway.take(each.asset, message)
                counts["stored"] += 1
            else:
                counts["duplicate"] += 1
        _save(database, connection, list(known.values()))
        count(database, connection, counts)


def count(database: Database, connection: sql.Connection, counts: Counter[str]) -> None:
    if counts:
        adding = database.insert(counters)
        total = {"value": counters.c.value + adding.excluded.value}
        rows = [{"name": name, "value": value} for name, value in sorted(counts.items())]
        connection.execute(adding.on_conflict_do_update(index_elements=["name"], set_=total), rows)


def _lock(
    database: Database,
    connection: sql.Connection,
    messages: list[Incoming],
    now: float,
    notify: bool,
) -> dict[tuple[str, str], _Gateway]:
    """Rows are made and locked in one order, so that two processes cannot wait for each other."""
    names = sorted({(each.site, each.gateway) for each in messages})
    if not names:
        return {}
    sites, own = ({name[i] for name in names} for i in (0, 1))
    near = sql.select(gateways.c.site, gateways.c.name, gateways.c.id)
    near = near.where(gateways.c.site.in_(sites), gateways.c.name.in_(own))
    ids = {(site, name): number for site, name, number in connection.execute(near)}
    if new := [{"site": site, "name": name} for site, name in names if (site, name) not in ids]:
        connection.execute(database.insert(gateways).on_conflict_do_nothing(), new)
        ids = {(site, name): number for site, name, number in connection.execute(near)}
    numbers = [ids[name] for name in names]
    rows = sql.select(gateways).where(gateways.c.id.in_(numbers)).order_by(gateways.c.id)
    found = {
        r.id: _Gateway(connection, r, now, notify)
        for r in connection.execute(rows.with_for_update()).all()
    }
    for row in connection.execute(sql.select(assets).where(assets.c.gateway.in_(numbers))):
        found[row.gateway].assets[row.name] = msgspec.json.decode(row.present, type=Present)
    return {name: found[ids[name]] for name in names}


def _keep(
    database: Database,
    connection: sql.Connection,
    known: dict[tuple[str, str], _Gateway],
    messages: list[Incoming],
    now: float,
) -> set[tuple[int, str, int]]:
    """Add to the history. Returns the keys of the messages that were not there."""
    fresh: set[tuple[int, str, int]] = set()
    for table, kind in ((summaries, Summary), (events, Event)):
        rows = [
            {
                "gateway": known[each.site, each.gateway].row["id"],
                "stream": message.stream,
                "seq": message.seq,
                "asset": each.asset,
                "time": message.time,
                "received_at": now,
                "payload": each.payload,
            }
            for each in messages
            if isinstance(message := each.message, kind) and not isinstance(message, Status)
        ]
        if rows:
            adding = database.insert(table).on_conflict_do_nothing().returning(*table.primary_key)
            fresh.update((r.gateway, r.stream, r.seq) for r in connection.execute(adding, rows))
    return fresh


def _save(database: Database, connection: sql.Connection, known: list[_Gateway]) -> None:
    rows, presents = [], []
    for each in known:
        number, streams = each.row["id"], each.streams
        own = {key: value for key, value in each.row.items() if key not in ("id", "site", "name")}
        rows.append(
            own | {"number": number, "streams": streams.encoded(), "missing": streams.missing()}
        )
        for name in each.changed:
            present = each.assets[name]
            time = present.summary.time if present.summary else None
            blob = msgspec.json.encode(present)
            presents.append({"gateway": number, "name": name, "present": blob, "time": time})
    if rows:
        connection.execute(gateways.update().where(gateways.c.id == sql.bindparam("number")), rows)
    if presents:
        adding = database.insert(assets)
        newer = {"present": adding.excluded.present, "time": adding.excluded.time}
        keys = ["gateway", "name"]
        connection.execute(adding.on_conflict_do_update(index_elements=keys, set_=newer), presents)
