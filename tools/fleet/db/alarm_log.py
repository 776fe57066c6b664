"""The list of alarms: what stands now, and what a late backlog tells of the past."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import msgspec
import sqlalchemy as sql

from tools.fleet.db.payloads import storable
from tools.fleet.db.priority import Priority, name_of
from tools.fleet.db.schema import alarms, notices, shelves

Key = tuple[str, str]  # source and reason
Channel = Literal["webhook", "mail"]
ABNORMAL, NAMING = "abnormal", ("fault", "one_of", "unknown_fault")
_UNACKNOWLEDGED = dict.fromkeys(("acknowledged_by", "acknowledged_at", "acknowledged_note"))
_OUTCOME = ("outcome", "outcome_note", "outcome_by", "outcome_at")


class RaisedAlarm(NamedTuple):
    detail: str
    priority: int


class Notice(msgspec.Struct):
    """The body of a webhook's call, and a line of an e-mail."""

    kind: Literal["alarm", "alarm_cleared"]
    id: int
    site: str
    gateway: str
    asset: str
    source: str
    reason: str
    detail: str
    time: float
    priority: Priority = "medium"


@dataclass(frozen=True)
class AlarmLog:
    """That of one asset, within one transaction. A change costs a few statements at any size."""

    connection: sql.Connection
    gateway: int
    names: tuple[str, str, str]  # site, gateway, asset
    now: float
    channels: Sequence[Channel]

    def change(
        self,
        opened: Mapping[Key, RaisedAlarm],
        closed: Collection[Key],
        time: float,
        by_event: bool,
    ) -> None:
        if closed:
            self._close(set(closed), time)
        if opened:
            self._open(opened, time, by_event)
        if any(reason in (ABNORMAL, *NAMING) for _, reason in (*opened, *closed)):
            self._fold()

    def bring_back(self, key: Key) -> None:
        """Its time on the shelf is over. If it stands, it is new again."""
        back = alarms.update().where(self._of(key), alarms.c.standing)
        back = back.values(
            shelved_until_at=None,
            untold=False,
            unmailed=False,
            changed_at=self.now,
            **_UNACKNOWLEDGED,
        )
        for row in self.connection.execute(back.returning(alarms)).all():
            self._tell("alarm", [row], row.raised_time)

    def set_priority(self, key: Key, raised: RaisedAlarm, time: float) -> None:
        """An alarm that is more urgent than it has ever been is new again, and is told anew."""
        priority = raised.priority
        standing = alarms.update().where(self._of(key), alarms.c.standing)
        self.connection.execute(standing.values(priority=priority))
        risen = standing.where(alarms.c.peak_priority < priority)
        risen = risen.values(peak_priority=priority, changed_at=self.now, **_UNACKNOWLEDGED)
        rows = self.connection.execute(risen.returning(alarms)).all()
        heeded = [row for row in rows if row.shelved_until_at is None]
        self._tell("alarm", heeded, time, storable(raised.detail))

    def opened_earlier(
        self, key: Key, raised: RaisedAlarm, time: float, known_until: float
    ) -> None:
        """It is the start of an alarm that was only seen standing, or else one that is over."""
        row = self._first_lasting_to(key, time)
        if row and row.raised_time <= time:
            return
        if row and row.seen_time is not None:
            self._set(row.id, raised_time=time)
        else:
            self._add_past(key, raised, time, row.raised_time if row else max(known_until, time))

    def closed_earlier(self, key: Key, time: float) -> None:
        if not (row := self._first_lasting_to(key, time)) or row.raised_time > time:
            return
        if row.seen_time is not None and row.seen_time > time:  # so that was a later one
            self._add_past(key, RaisedAlarm(row.detail, row.peak_priority), row.raised_time, time)
            self._set(row.id, raised_time=row.seen_time)
        elif not row.standing:
            self._set(row.id, cleared_time=time)

    def _open(self, opened: Mapping[Key, RaisedAlarm], time: float, by_event: bool) -> None:
        own = shelves.c.gateway == self.gateway, shelves.c.asset == self.names[2]
        found = self.connection.execute(sql.select(shelves).where(*own))
        shelved = {(shelf.source, shelf.reason): shelf.until_at for shelf in found}
        rows = [
            self._row(key, raised, time)
            | {"standing": True, "seen_time": None if by_event else time}
            | {"shelved_until_at": shelved.get(key), "untold": key in shelved}
            for key, raised in opened.items()
        ]
        added = self.connection.execute(alarms.insert().returning(alarms), rows).all()
        self._tell("alarm", added, time)

    def _close(self, keys: set[Key], time: float) -> None:
        rows = [row for row in self._standing() if (row.source, row.reason) in keys]
        ending = alarms.update().where(alarms.c.id.in_([row.id for row in rows]))
        ending = ending.values(priority=alarms.c.peak_priority, changed_at=self.now)
        self.connection.execute(ending.values(standing=False, cleared_time=time))
        self._tell("alarm_cleared", rows, time)
        for row in rows:
            if row.reason == ABNORMAL and not row.part_of and not row.outcome:
                self._fold_ended(row)

    def _fold_ended(self, abnormal: sql.Row[Any]) -> None:
        """One that outlasted its named fault is not a second alarm in the list or the report."""
        named = sql.select(sql.func.max(alarms.c.id)).where(
            self._own(), alarms.c.reason.in_(NAMING)
        )
        named = named.where(alarms.c.raised_time >= abnormal.raised_time)
        self._set(abnormal.id, part_of=self.connection.scalar(named))

    def _fold(self) -> None:
        """While a fault is named, `abnormal` adds nothing to it."""
        rows = self._standing()
        naming = {row.id: row for row in rows if row.reason in NAMING}
        named = max(naming, default=None)
        for row in rows:
            if row.reason == ABNORMAL and row.part_of != named:
                self._set(row.id, part_of=named)
                if named and row.outcome and not naming[named].outcome:
                    self._set(named, **{name: getattr(row, name) for name in _OUTCOME})
                    self._set(row.id, **dict.fromkeys(_OUTCOME))

    def _standing(self) -> Sequence[sql.Row[Any]]:
        query = sql.select(alarms).where(self._own(), alarms.c.standing == sql.true())
        return self.connection.execute(query).all()

    def _own(self) -> sql.ColumnElement[bool]:
        return sql.and_(alarms.c.gateway == self.gateway, alarms.c.asset == self.names[2])

    def _of(self, key: Key) -> sql.ColumnElement[bool]:
        return sql.and_(self._own(), alarms.c.source == key[0], alarms.c.reason == key[1])

    def _first_lasting_to(self, key: Key, time: float) -> sql.Row[Any] | None:
        lasting = sql.or_(alarms.c.standing, alarms.c.cleared_time >= time)
        query = sql.select(alarms).where(self._of(key), lasting).order_by(alarms.c.raised_time)
        return self.connection.execute(query.limit(1)).first()

    def _set(self, number: int, **values: object) -> None:
        self.connection.execute(alarms.update().where(alarms.c.id == number).values(values))

    def _row(self, key: Key, raised: RaisedAlarm, time: float) -> dict[str, Any]:
        where = {"gateway": self.gateway, "asset": self.names[2]}
        what: dict[str, Any] = {
            "source": key[0],
            "reason": key[1],
            "detail": storable(raised.detail),
        }
        what |= dict.fromkeys(("priority", "peak_priority"), raised.priority)
        return where | what | {"raised_time": time, "raised_at": self.now, "changed_at": self.now}

    def _add_past(self, key: Key, raised: RaisedAlarm, time: float, cleared: float) -> None:
        over = {"standing": False, "cleared_time": cleared}
        self.connection.execute(alarms.insert(), self._row(key, raised, time) | over)

    def _tell(
        self,
        kind: Literal["alarm", "alarm_cleared"],
        rows: Sequence[sql.Row[Any]],
        time: float,
        detail: str = "",
    ) -> None:
        if not self.channels:
            return
        waiting, (site, gateway, asset) = [], self.names
        for row in sorted(rows, key=lambda row: row.id):
            what = row.source, row.reason, detail or row.detail
            told = Notice(
                kind, row.id, site, gateway, asset, *what, time, name_of(row.peak_priority)
            )
            body = msgspec.json.encode(told)
            notice = {"gateway": self.gateway, "alarm": row.id, "body": body, "made_at": self.now}
            for channel in self.channels:
                if not row.untold and not (channel == "mail" and row.unmailed):
                    waiting.append(notice | {"channel": channel, "due_at": 0})
        if waiting:
            self.connection.execute(notices.insert(), waiting)
