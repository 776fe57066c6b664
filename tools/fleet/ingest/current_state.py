"""One gateway's present, as a batch of its messages changes it: its state and standing alarms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import AlarmSummary, Event, Status, Summary
from tools.fleet.db.alarm_log import AlarmLog, Channel, Key
from tools.fleet.db.payloads import MOST_SEQ, storable
from tools.fleet.db.status_columns import status_columns
from tools.fleet.ingest.order import Order, Position, Statuses, Verdict
from tools.fleet.ingest.streams import Streams

_MOST_ASSETS, _MOST_STANDING = 2000, 5000
# One list can raise a thousand alarms and the next clear them, so lists have an allowance.
_CHANGES_AT_ONCE, _CHANGES_A_SECOND = 4000.0, 20.0
_SLACK_S = 60.0
_OWN_ALARMS = {
    "lost": "the broker has lost the gateway",
    "twin": "two gateways seem to share this name, so their figures are mixed; rename one",
    "flood": "the gateway has more alarms, or changes them faster, than the monitor lists",
}


@dataclass(frozen=True)
class Batch:
    """What is the same for a whole batch."""

    connection: sql.Connection
    now: float
    channels: Sequence[Channel]
    reader: str  # the name of this process


class AssetState(msgspec.Struct, omit_defaults=True):
    """Of an asset."""

    summary: Position | None = None
    summary_key: str | None = None  # its `history_key`, if that is not its stream
    interval: float = 60.0  # between its summaries
    alarms_as_of: Position | None = None
    standing: list[Key] = []
    absent_since: list[tuple[Key, float]] = []  # standing, but not in the latest list


class GatewayMemory(msgspec.Struct, omit_defaults=True):
    """Of a gateway."""

    order: Order = msgspec.field(default_factory=Order)
    statuses: Statuses = msgspec.field(default_factory=Statuses)
    raised: list[str] = []  # of `_OWN_ALARMS`
    spent_until_at: float = 0.0  # when the allowance of changes will be whole again
    flooded_at: float = -1e9


def read_memory(stored: bytes | None) -> GatewayMemory:
    return msgspec.json.decode(stored or b"{}", type=GatewayMemory)


class TrackedGateway:
    """Its `changes` and the `changed` of its `assets` are to be saved."""

    def __init__(self, batch: Batch, row: dict[str, Any]) -> None:
        self._stored, self.row = row, {**row}
        self.streams, self.memory = Streams(row["streams"]), read_memory(row["memory"])
        self.assets: dict[str, AssetState] = {}
        self.changed: set[str] = set()
        self._batch, self._now, self._order = batch, batch.now, self.memory.order

    def changes(self) -> dict[str, Any]:
        """The columns of its row that differ from what is stored."""
        row = self.row | {
            "streams": self.streams.encoded(),
            "missing": self.streams.missing(),
            "memory": msgspec.json.encode(self.memory),
        }
        return {name: value for name, value in row.items() if value != self._stored.get(name, ...)}

    def take_status(self, status: Status, payload: bytes, retained: bool) -> None:
        row, reader, time = self.row, self._batch.reader, status.time
        if time is None:
            verdict = self.memory.statuses.judge_will(reader)
        else:
            verdict = self.memory.statuses.judge(reader, payload, retained, self._is_later(time))
        if verdict is Verdict.OLD:
            return
        row["state"] = status.state
        if time is not None:  # a retained one may be old, and is no sign of life
            heard_at = min(time, self._now) if retained else self._now
            row["heard_at"] = max(row["heard_at"], heard_at)
            if time != row["status_time"]:
                row["status_time"], row["status_at"] = time, heard_at
        self._keep_own_alarms()
        if time is not None and verdict is Verdict.NEW:
            row |= {"status": payload} | status_columns(row["site"], row["name"], status)
            self._take_lists(status, time)
            self._keep_own_alarms()

    def take(self, asset: str, message: Summary | Event, history_key: str) -> None:
        """One that was not stored before."""
        self._order.hear_message(message.stream, message.seq, self.streams, self._now)
        at = Position(message.stream, message.seq, message.time, life=self._order.life)
        self.row["heard_at"] = self._now
        if asset and self._has_room_for(asset):
            if isinstance(message, Summary):
                self._take_summary(asset, at, history_key)
                self._set_alarms(asset, message.alarms, at)
            elif message.kind in ("alarm", "alarm_cleared"):
                self._take_alarm(asset, message, at)
        self._keep_own_alarms()

    def _is_later(self, time: float) -> bool:
        if (before := self.row["status_time"]) is None:
            return True
        return bool(0 < time - before <= self._now - self.row["status_at"] + _SLACK_S)

    def _take_lists(self, status: Status, time: float) -> None:
        if not status.outbox:  # it was cut down to a broker's limit
            self._order.in_use = ""
            return
        stream, seq = status.outbox.stream, min(max(status.outbox.seq, 0), MOST_SEQ)
        self._order.hear_status(stream, seq, self.streams, self._now)
        if status.alarms is not None:
            at = Position(stream, seq, time, by_status=True, life=self._order.life)
            for name in {**self.assets, **status.alarms}:
                if self._has_room_for(name):
                    self._set_alarms(name, status.alarms.get(name, []), at)

    def _take_summary(self, asset: str, at: Position, history_key: str) -> None:
        present = self._present(asset)
        if self._follows(at, before := present.summary):
            if before and at.time > before.time:  # one long wait is an outage, not a period
                present.interval = min(at.time - before.time, 4 * present.interval + 60)
            present.summary = at
            present.summary_key = None if history_key == at.stream else history_key

    def _set_alarms(self, asset: str, alarms: list[AlarmSummary], at: Position) -> None:
        if not self._follows(at, (present := self._present(asset)).alarms_as_of):
            return
        self._order.spoke(at.stream, self.streams, self._now)
        if alarms or present.standing:
            listed = {(storable(a.source), storable(a.reason)): a.detail for a in alarms}
            standing = set(present.standing)
            opened = {key: detail for key, detail in listed.items() if key not in standing}
            closed = self._gone(present, standing - listed.keys())
            if opened or closed:
                if not self._spend(len(opened) + len(closed)):
                    return
                self._change(asset, opened, closed, at)
        present.alarms_as_of = at

    def _gone(self, present: AssetState, absent: set[Key]) -> set[Key]:
        """What one twin does not list may be the other's, until both have had time to speak."""
        since, present.absent_since = dict(present.absent_since), []
        if not self._order.has_twin(self._now):
            return absent
        present.absent_since = [(key, since.get(key, self._now)) for key in absent]
        patience_s = self.row["patience_s"] + _SLACK_S
        return {key for key, moment in present.absent_since if self._now - moment > patience_s}

    def _take_alarm(self, asset: str, event: Event, at: Position) -> None:
        present, raised = self._present(asset), event.kind == "alarm"
        key, known = (storable(event.source), storable(event.reason)), present.alarms_as_of
        if known and not self._follows(at, known):
            if raised:
                self._log(asset).opened_earlier(key, event.detail, at.time, known.time)
            else:
                self._log(asset).closed_earlier(key, at.time)
            return
        present.alarms_as_of = at
        if raised and key not in present.standing:
            self._change(asset, {key: event.detail}, set(), at, by_event=True)
        elif not raised and key in present.standing:
            self._change(asset, {}, {key}, at)

    def _change(
        self,
        asset: str,
        opened: dict[Key, str],
        closed: set[Key],
        at: Position,
        by_event: bool = False,
    ) -> None:
        standing = sum(len(each.standing) for each in self.assets.values())
        if standing + len(opened) - len(closed) > _MOST_STANDING:
            self.memory.flooded_at, opened = self._now, {}
        self._log(asset).change(opened, closed, at.time, by_event)
        present = self.assets[asset]
        present.standing = [*(key for key in present.standing if key not in closed), *opened]

    def _spend(self, changes: int) -> bool:
        """A list that is passed over loses little, as the next one says the same."""
        owed_s = max(self.memory.spent_until_at - self._now, 0.0) + changes / _CHANGES_A_SECOND
        if owed_s > _CHANGES_AT_ONCE / _CHANGES_A_SECOND:
            self.memory.flooded_at = self._now
            return False
        self.memory.spent_until_at = self._now + owed_s
        return True

    def _keep_own_alarms(self) -> None:
        """Those that the monitor raises about the gateway."""
        memory, twin = self.memory, self._order.has_twin(self._now)
        if twin or "twin" in memory.raised:
            self.streams.forget_gaps()  # they lie between one twin's numbers and the other's
        stands = {
            # Twins throw each other off the broker, and each time it sends a will.
            "lost": self.row["state"] == "lost" or (twin and "lost" in memory.raised),
            "twin": twin,
            "flood": self._now - memory.flooded_at < _CHANGES_AT_ONCE / _CHANGES_A_SECOND,
        }
        if (raised := [reason for reason in stands if stands[reason]]) != memory.raised:
            opened = {("gateway", r): _OWN_ALARMS[r] for r in raised if r not in memory.raised}
            closed = [("gateway", r) for r in memory.raised if r not in raised]
            self._log("").change(opened, closed, self._now, by_event=True)
            memory.raised = raised

    def _follows(self, at: Position, known: Position | None) -> bool:
        return self._order.follows(at, known, self.streams, self._now)

    def _has_room_for(self, asset: str) -> bool:
        return asset in self.assets or len(self.assets) < _MOST_ASSETS

    def _present(self, asset: str) -> AssetState:
        self.changed.add(asset)
        return self.assets.setdefault(asset, AssetState())

    def _log(self, asset: str) -> AlarmLog:
        batch, names = self._batch, (self.row["site"], self.row["name"], asset)
        return AlarmLog(batch.connection, self.row["id"], names, self._now, batch.channels)
