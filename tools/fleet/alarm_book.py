"""The list of alarms: what stands now, and what a late backlog tells of the past."""

from dataclasses import dataclass
from typing import Any

import msgspec
import sqlalchemy as sql

from tools.fleet.schema import alarms, notices

Key = tuple[str, str]  # source and reason
_MOST_CHARACTERS = 500


def storable(text: str | None) -> str:
    return (text or "")[:_MOST_CHARACTERS].replace("\0", "\ufffd")


@dataclass(frozen=True)
class AlarmBook:
    """That of one asset, within one transaction."""

    connection: sql.Connection
    gateway: int
    names: tuple[str, str, str]  # site, gateway, asset
    now: float
    notify: bool

    def open(self, key: Key, detail: str, time: float, by_event: bool) -> None:
        number = self._insert(
            key, detail, time, standing=True, seen_time=None if by_event else time
        )
        self._tell("alarm", number, key, detail, time)

    def close(self, key: Key, time: float) -> None:
        change = alarms.update().where(self._of(key), alarms.c.standing)
        change = change.values(standing=False, cleared_time=time, changed_at=self.now)
        for number, detail in self.connection.execute(
            change.returning(alarms.c.id, alarms.c.detail)
        ).all():
            self._tell("alarm_cleared", number, key, detail, time)

    def opened_earlier(self, key: Key, detail: str, time: float, known_until: float) -> None:
        """It is the start of an alarm that was only seen standing, or else one that is over."""
        row = self._first_lasting_to(key, time)
        if row and row.raised_time <= time:
            return
        if row and row.seen_time is not None:
            self._change(row.id, raised_time=time)
        else:
            end = row.raised_time if row else max(known_until, time)
            self._insert(key, detail, time, standing=False, cleared_time=end)

    def closed_earlier(self, key: Key, time: float) -> None:
        if not (row := self._first_lasting_to(key, time)) or row.raised_time > time:
            return
        if row.seen_time is not None and row.seen_time > time:  # so that was a later one
            self._insert(key, row.detail, row.raised_time, standing=False, cleared_time=time)
            self._change(row.id, raised_time=row.seen_time)
        elif not row.standing:
            self._change(row.id, cleared_time=time)

    def _of(self, key: Key) -> sql.ColumnElement[bool]:
        own = alarms.c.gateway == self.gateway, alarms.c.asset == self.names[2]
        return sql.and_(*own, alarms.c.source == key[0], alarms.c.reason == key[1])

    def _first_lasting_to(self, key: Key, time: float) -> sql.Row[Any] | None:
        lasting = sql.or_(alarms.c.standing, alarms.c.cleared_time >= time)
        query = sql.select(alarms).where(self._of(key), lasting).order_by(alarms.c.raised_time)
        return self.connection.execute(query.limit(1)).first()

    def _change(self, number: int, **values: float) -> None:
        self.connection.execute(alarms.update().where(alarms.c.id == number).values(values))

    def _insert(self, key: Key, detail: str, time: float, **values: object) -> int:
        values |= {"gateway": self.gateway, "asset": self.names[2], "changed_at": self.now}
        values |= {
            "source": key[0],
            "reason": key[1],
            "detail": storable(detail),
            "raised_time": time,
        }
        return int(self.connection.scalar(alarms.insert().values(values).returning(alarms.c.id)))

    def _tell(self, kind: str, number: int, key: Key, detail: str, time: float) -> None:
        if self.notify:
            keys = ("kind", "id", "site", "gateway", "asset", "source", "reason", "detail", "time")
            values = (kind, number, *self.names, *key, storable(detail), time)
            body = msgspec.json.encode(dict(zip(keys, values, strict=True)))
            self.connection.execute(notices.insert().values(body=body, made_at=self.now, due_at=0))
