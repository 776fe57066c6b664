"""One gateway's present, as a batch of its messages changes it: its state and standing alarms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import AlarmSummary, AssetInfo, Event, Status, Summary
from tools.fleet.db import lab_log, record
from tools.fleet.db.alarm_log import AlarmLog, Channel, Key, RaisedAlarm
from tools.fleet.db.lookup import RETIRED
from tools.fleet.db.months import add_outage
from tools.fleet.db.payloads import LATEST_TIME, MOST_SEQ, storable
from tools.fleet.db.priority import HIGH, MEDIUM, level_of
from tools.fleet.db.schema import assets
from tools.fleet.db.status_columns import status_columns
from tools.fleet.ingest.order import Position, Verdict
from tools.fleet.ingest.stored_state import StoredAsset, read_asset, read_memory
from tools.fleet.ingest.streams import Streams

_MOST_ASSETS, _MOST_STANDING = 2000, 5000
# One list can raise a thousand alarms and the next clear them, so lists have an allowance.
_CHANGES_AT_ONCE, _CHANGES_A_SECOND = 4000.0, 20.0
_SLACK_S = 60.0
_FAST_CLOCK, _SHORTEST_RATE_S = 1.5, 0.1
_OWN_ALARMS = {
    "lost": RaisedAlarm("the broker has lost the gateway", HIGH),
    "twin": RaisedAlarm(
        "two gateways seem to share this name, so their figures are mixed; rename one", MEDIUM
    ),
    "flood": RaisedAlarm(
        "the gateway has more alarms, or changes them faster, than the monitor lists", MEDIUM
    ),
}


@dataclass(frozen=True)
class BatchContext:
    """What is the same for a whole batch."""

    connection: sql.Connection
    now: float
    channels: Sequence[Channel]
    reader: str  # the name of this process


def _key_of(alarm: AlarmSummary | Event) -> Key:
    return storable(alarm.source), storable(alarm.reason)


def _raised(alarm: AlarmSummary | Event) -> RaisedAlarm:
    return RaisedAlarm(alarm.detail, level_of(alarm.priority))


class TrackedGateway:
    """Its `changes` and the `changed` of its `assets` are to be saved."""

    def __init__(self, batch: BatchContext, row: dict[str, Any]) -> None:
        self._stored, self.row = row, {**row}
        self.streams, self.memory = Streams(row["streams"]), read_memory(row["memory"])
        self.assets: dict[str, StoredAsset] = {}  # at first only those that the batch speaks of
        self.has_all_assets = False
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
        if time is not None:  # a retained one may be old, and is no sign of life
            heard_at = min(time, self._now) if retained else self._now
            self._count_outage(time, heard_at)
            self._follow_clock(status, time)
            row["heard_at"] = max(row["heard_at"], heard_at)
            if time != row["status_time"]:
                row["status_time"], row["status_at"] = time, heard_at
        row["state"] = status.state
        self._keep_own_alarms()
        if time is not None and verdict is Verdict.NEW:
            row |= {"status": payload} | status_columns(row["site"], row["name"], status)
            self._take_lists(status, time)
            self._describe_assets(status)
            self._keep_own_alarms()

    def take(self, asset: str, message: Summary | Event, history_key: str) -> None:
        """One that was not stored before."""
        self._order.hear_message(message.stream, message.seq, self.streams, self._now)
        at = Position(message.stream, message.seq, message.time, life=self._order.life)
        self.row["heard_at"] = self._now
        if self.row["state"] == RETIRED:
            self.row["state"] = "online"
        if isinstance(message, Event) and message.kind in record.ABOUT_COMMANDS:
            record.take_event(self._batch.connection, self.row["site"], self.row["name"], message)
        if asset and self._has_room_for(asset):
            if isinstance(message, Summary):
                self._take_summary(asset, message, at, history_key)
                self._set_alarms(asset, message.alarms, at)
            elif message.kind in ("alarm", "alarm_cleared", "alarm_priority"):
                self._take_alarm(asset, message, at)
            elif message.kind in ("lab_result", "command_accepted"):
                self._take_upkeep(asset, message)
        self._keep_own_alarms()

    def _count_outage(self, time: float, heard_at: float) -> None:
        """From the last status to this one, if both clocks say that it was away.

        So neither a step of its clock nor a time for which the monitor was away is counted.
        """
        row, memory = self.row, self.memory
        row["watched_since_at"] = row["watched_since_at"] or self._now
        if row["status_at"] is None:
            return
        away_s = heard_at - row["status_at"]
        if time > row["status_time"]:
            away_s = min(away_s, time - row["status_time"])
        if row["state"] != "online" or away_s > row["patience_s"]:
            start_at = max(heard_at - away_s, row["watched_since_at"], memory.outage_ended_at)
            add_outage(self._batch.connection, row["id"], start_at, heard_at)
            memory.outage_ended_at = heard_at

    def _follow_clock(self, status: Status, time: float) -> None:
        row, memory, uptime = self.row, self.memory, status.uptime
        if uptime is None or not 0 <= uptime < LATEST_TIME:
            return
        if status.clock_source != "plc":
            row["clock_rate"] = None
        elif row["status_time"] is not None and uptime > memory.uptime + _SHORTEST_RATE_S:
            rate = (time - row["status_time"]) / (uptime - memory.uptime)
            row["clock_rate"] = rate if _FAST_CLOCK < rate < 1e6 else None
        memory.started_time, memory.uptime = time - uptime, uptime

    def _describe_assets(self, status: Status) -> None:
        """Most statuses say what the last one said, and then no asset's row is written."""
        if (described := status.assets) is None:
            return
        for name in {**self.assets, **described}:
            info, known = described.get(name, AssetInfo()), self.assets.get(name)
            if not (known and known.headline.has_info(info)) and self._has_room_for(name):
                self._present(name).headline.take_info(info)

    def _take_upkeep(self, asset: str, event: Event) -> None:
        """A lab result or a relearn."""
        self._present(asset).headline.take_event(event)
        if result := lab_log.result_in(event):
            place, started_time = (self.row["id"], asset), self.memory.started_time
            lab_log.keep(self._batch.connection, place, result, event.time, self._now, started_time)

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

    def _take_summary(self, asset: str, summary: Summary, at: Position, history_key: str) -> None:
        present = self._present(asset)
        if self._follows(at, before := present.summary):
            if before and at.time > before.time:  # one long wait is an outage, not a period
                present.interval = min(at.time - before.time, 4 * present.interval + 60)
            present.summary = at
            present.headline.take_summary(summary)
            present.summary_key = None if history_key == at.stream else history_key

    def _set_alarms(self, asset: str, alarms: list[AlarmSummary], at: Position) -> None:
        if not self._follows(at, (present := self._present(asset)).alarms_as_of):
            return
        self._order.spoke(at.stream, self.streams, self._now)
        if alarms or present.standing:
            listed = {_key_of(alarm): _raised(alarm) for alarm in alarms}
            standing = set(present.standing)
            opened = {key: raised for key, raised in listed.items() if key not in standing}
            closed = self._gone(present, standing - listed.keys())
            if opened or closed:
                if not self._spend(len(opened) + len(closed)):
                    return
                self._change(asset, opened, closed, at)
            self._set_priorities(asset, listed, at)
        present.alarms_as_of = at

    def _gone(self, present: StoredAsset, absent: set[Key]) -> set[Key]:
        """What one twin does not list may be the other's, until both have had time to speak."""
        since, present.absent_since = dict(present.absent_since), []
        if not self._order.has_twin(self._now):
            return absent
        present.absent_since = [(key, since.get(key, self._now)) for key in absent]
        patience_s = self.row["patience_s"] + _SLACK_S
        return {key for key, moment in present.absent_since if self._now - moment > patience_s}

    def _take_alarm(self, asset: str, event: Event, at: Position) -> None:
        present, raised = self._present(asset), event.kind == "alarm"
        key, known = _key_of(event), present.alarms_as_of
        cleared = event.kind == "alarm_cleared"
        if known and not self._follows(at, known):
            if raised:
                self._log(asset).opened_earlier(key, _raised(event), at.time, known.time)
            elif cleared:
                self._log(asset).closed_earlier(key, at.time)
            return
        present.alarms_as_of = at
        if raised and key not in present.standing:
            self._change(asset, {key: _raised(event)}, set(), at, by_event=True)
        elif cleared and key in present.standing:
            self._change(asset, {}, {key}, at)
        elif not cleared:
            self._set_priorities(asset, {key: _raised(event)}, at)

    def _set_priorities(self, asset: str, listed: dict[Key, RaisedAlarm], at: Position) -> None:
        present = self.assets[asset]
        known, standing = dict(present.priorities), set(present.standing)
        for key, raised in listed.items():
            if key in standing and raised.priority != known.get(key, MEDIUM) and self._spend(1):
                self._log(asset).set_priority(key, raised, at.time)
                known[key] = raised.priority
        present.priorities = list(known.items())

    def _change(
        self,
        asset: str,
        opened: dict[Key, RaisedAlarm],
        closed: set[Key],
        at: Position,
        by_event: bool = False,
    ) -> None:
        standing = sum(len(state.standing) for state in self._all_assets().values())
        if standing + len(opened) - len(closed) > _MOST_STANDING:
            self.memory.flooded_at, opened = self._now, {}
        self._log(asset).change(opened, closed, at.time, by_event)
        present = self.assets[asset]
        present.standing = [*(key for key in present.standing if key not in closed), *opened]
        present.priorities = [pair for pair in present.priorities if pair[0] not in closed]
        present.priorities += [(key, raised.priority) for key, raised in opened.items()]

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
        return asset in self.assets or len(self._all_assets()) < _MOST_ASSETS

    def _all_assets(self) -> dict[str, StoredAsset]:
        if not self.has_all_assets:
            query = sql.select(*assets.c["name", "present"]).where(
                assets.c.gateway == self.row["id"]
            )
            stored = {
                name: read_asset(state) for name, state in self._batch.connection.execute(query)
            }
            self.assets, self.has_all_assets = stored | self.assets, True
        return self.assets

    def _present(self, asset: str) -> StoredAsset:
        self.changed.add(asset)
        return self.assets.setdefault(asset, StoredAsset())

    def _log(self, asset: str) -> AlarmLog:
        batch, names = self._batch, (self.row["site"], self.row["name"], asset)
        return AlarmLog(batch.connection, self.row["id"], names, self._now, batch.channels)
