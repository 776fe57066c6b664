"""Lab results on their way to an asset, from its registers or by command. Each counts once.

A register repeats its result until the next, so a result is new when the register changes, not
when it differs from the last that came by any road. A value and its time are two registers, and a
poll can fall between the writing of one and the other. So when the value of a pair that has been
standing changes without its time, the next poll must confirm it. A new time alone is a new result,
as a lab may well find the same value twice.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from edge_agent.assets.lab_events import lab_events
from edge_agent.site.lab import ReferenceConfig
from edge_agent.uplink.messages import Event
from firmware_py import LateSample, Notice, Report
from firmware_py.core.snapshot import Snapshot

_MOST_WAITING = 100
_REMEMBERED = 16
_NONE = (math.nan, math.nan)


class LabInbox:
    """A result is a pair: its value, and when its sample was drawn."""

    def __init__(self, lab: ReferenceConfig | None, period: float) -> None:
        self._lab, self._period = lab, period
        self.tags = tuple(filter(None, (lab.tag, lab.sampled_at))) if lab else ()
        self._recent = np.full((_REMEMBERED, 2), np.nan)  # newest first
        self._in_register = self._half_written = _NONE
        self._standing = False  # whether the register has been seen to repeat its result
        self._waiting: list[tuple[float, float]] = []
        self._notices: list[Notice] = []

    def read(self, time: float, values: Mapping[str, float]) -> None:
        if (lab := self._lab) is None or (value := values.get(lab.tag)) is None:
            return
        last_value, last_drawn = self._in_register
        if lab.sampled_at is None:
            if value != last_value:
                self._take((value, time - lab.delay))
        elif (drawn := values.get(lab.sampled_at)) is None:
            if value not in (last_value, self._recent[0, 0]):
                self._remember((value, math.nan))
                detail = f"{lab.tag} = {value:.6g} came with no {lab.sampled_at}"
                self._notices = [Notice("sample_rejected", detail)]
        elif value == last_value and drawn == last_drawn:
            self._standing, self._half_written = True, _NONE
        elif self._standing and drawn == last_drawn and (value, drawn) != self._half_written:
            self._half_written = value, drawn
        else:
            self._take((value, drawn))

    def offer(self, value: float, drawn: float) -> bool:
        """Queue a result, unless it is a repeat or too many are waiting."""
        known = (self._recent == (value, drawn)).all(axis=1).any()
        if known or len(self._waiting) >= _MOST_WAITING:
            return False
        self._remember((value, drawn))
        self._waiting.append((value, drawn))
        return True

    def drain(
        self, time: float, was_paused_at: Callable[[float], bool] | None = None
    ) -> tuple[list[LateSample], list[Notice]]:
        """The samples for a step at `time`, and what was refused."""
        if not (self._waiting or self._notices):
            return [], []
        samples = []
        for value, at in self._waiting:
            if was_paused_at and was_paused_at(at):
                detail = f"the lab result {value:.6g} was drawn while the plant was at rest"
                self._notices.append(Notice("sample_rejected", detail))
            else:
                samples.append(LateSample(value, (time - at) / self._period))
        notices, self._waiting, self._notices = self._notices, [], []
        return samples, notices

    def events(self, time: float, asset: str, report: Report | None) -> list[Event]:
        """What became of the results last drained. There is no report if the estimator failed."""
        return lab_events(time, asset, self._period, report) if report else []

    def note_standing(self, values: Mapping[str, float]) -> None:
        """What the register holds now is old. With `sampled_at` its own time says how old."""
        lab = self._lab
        if lab and not lab.sampled_at and (value := values.get(lab.tag)) is not None:
            self._in_register = value, math.nan

    def _take(self, result: tuple[float, float]) -> None:
        self._in_register, self._half_written, self._standing = result, _NONE, False
        self.offer(*result)

    def _remember(self, result: tuple[float, float]) -> None:
        self._recent[1:] = self._recent[:-1]
        self._recent[0] = result

    def snapshot(self) -> Snapshot:
        waiting = np.full((_MOST_WAITING if self._lab else 0, 2), np.nan)
        waiting[: len(self._waiting)] = np.reshape(self._waiting, (-1, 2))
        return {
            "recent_samples": self._recent.copy(),
            "samples": waiting,
            "register": np.array([self._in_register, self._half_written]),
            "standing": np.array(self._standing),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._recent, self._standing = snapshot["recent_samples"].copy(), bool(snapshot["standing"])
        self._waiting = [(v, at) for v, at in snapshot["samples"].tolist() if not math.isnan(v)]
        self._in_register, self._half_written = map(tuple, snapshot["register"].tolist())
        if math.isnan(self._in_register[0]) and self._lab and not self._lab.sampled_at:
            # A checkpoint of the first release knows only the newest result.
            self._in_register = tuple(self._recent[0].tolist())
