"""Lab results on their way to an asset, from its registers or by command. Each counts once.

A register repeats its result until the next, so a result is new when the register changes, not
when it differs from the last that came by any road. A value and its time are two registers, and a
poll can fall between the writing of one and the other. So when the value of a pair that has been
standing changes without its time, the next poll must confirm it. A new time alone is a new result,
as a lab may well find the same value twice.

A command may also withdraw, correct or confirm an earlier result. That waits in the same queue, so
that it reaches the estimator in its turn. Every entry of the queue ends in an event.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from edge_agent.assets import lab_events
from edge_agent.site.lab import ReferenceConfig
from edge_agent.uplink.messages import Event
from firmware_py import LateSample, Notice, Report
from firmware_py.core.snapshot import Snapshot
from firmware_py.sensors.lab_journal import is_time_of

_MOST_WAITING = 100
_REMEMBERED = 16
_NONE = (math.nan, math.nan)
_LABEL_BYTES = 400  # the 100 characters of a command's id, in UTF-8


class LabInbox:
    """A result is a pair: its value, and when its sample was drawn."""

    def __init__(self, lab: ReferenceConfig | None, period: float) -> None:
        self._lab, self._period = lab, period
        self.tags = tuple(filter(None, (lab.tag, lab.sampled_at))) if lab else ()
        self._recent = np.full((_REMEMBERED, 2), np.nan)  # newest first
        self._in_register = self._half_written = _NONE
        self._standing = False  # whether the register has been seen to repeat its result
        self._waiting: list[LateSample] = []  # their ages are set when they are drained
        self._drained: list[LateSample] = []
        self._drawn_at_rest: list[LateSample] = []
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
        if self.has_had(value, drawn) or len(self._waiting) >= _MOST_WAITING:
            return False
        self._remember((value, drawn))
        self._waiting.append(LateSample(value, 0.0, drawn))
        return True

    def replace(self, change: LateSample) -> None:
        """Queue `change` in place of any result for its sample. Raises ValueError."""
        if len(self._waiting) >= _MOST_WAITING:
            raise ValueError(f"{_MOST_WAITING} lab results are waiting for the asset's next step")
        drawn = change.sampled_at
        self._forget(drawn)
        if not change.withdraws:
            self._remember((change.value, drawn))
        # Straight after a result that still waits, or a backlog could put that out of reach.
        same = [i for i, sample in enumerate(self._waiting) if is_time_of(drawn, sample.sampled_at)]
        self._waiting.insert(same[-1] + 1 if same else len(self._waiting), change)

    def has_had(self, value: float, drawn: float) -> bool:
        return value in self.values_for(drawn)

    def values_for(self, drawn: float) -> list[float]:
        """Those that have lately come for that sample, and were not withdrawn."""
        return [value for value, time in self._recent.tolist() if is_time_of(drawn, time)]

    def with_waiting(self, taken: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
        """The results that the estimator has `taken`, as they will stand after its next step."""
        results = list(taken)
        for sample in self._waiting:
            if sample.replaces:
                results = [r for r in results if not is_time_of(sample.sampled_at, r[1])]
            if not sample.withdraws:
                results.append((sample.value, sample.sampled_at))
        return results

    def drain(
        self, time: float, was_paused_at: Callable[[float], bool] | None = None
    ) -> tuple[list[LateSample], list[Notice]]:
        """The samples for a step at `time`, and what was refused."""
        if not (self._waiting or self._notices):
            return [], []
        self._drained, self._drawn_at_rest = [], []
        for sample in self._waiting:
            if not sample.withdraws and was_paused_at and was_paused_at(sample.sampled_at):
                detail = f"the lab result {sample.value:.6g} was drawn while the plant was at rest"
                self._notices.append(Notice("sample_rejected", detail))
                self._drawn_at_rest.append(sample)
            else:
                age = (time - sample.sampled_at) / self._period
                self._drained.append(dataclasses.replace(sample, age_steps=age))
        notices, self._waiting, self._notices = self._notices, [], []
        return self._drained, notices

    def events(self, time: float, asset: str, report: Report | None) -> list[Event]:
        """What became of the results last drained. There is no report if the estimator failed."""
        if not (self._drained or self._drawn_at_rest):
            return []
        assert self._lab
        of = report.lab.of if report and report.lab else self._lab.of or "value"
        events = [lab_events.untested(time, asset, of, s, "at_rest") for s in self._drawn_at_rest]
        results = report.lab_results if report else ()
        events += [lab_events.judged(time, asset, of, result) for result in results]
        for sample in self._drained:
            if sample.withdraws:
                if not any(is_time_of(sample.sampled_at, r.sample.sampled_at) for r in results):
                    events.append(lab_events.not_withdrawn(time, asset, sample))
            elif not report:
                self._forget(sample.sampled_at)
                events.append(lab_events.untested(time, asset, of, sample, "reset"))
        self._drained, self._drawn_at_rest = [], []
        return events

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

    def _forget(self, drawn: float) -> None:
        self._recent[[is_time_of(drawn, time) for time in self._recent[:, 1].tolist()]] = np.nan

    def snapshot(self) -> Snapshot:
        room = _MOST_WAITING if self._lab else 0
        samples, labels = np.full((room, 2), np.nan), np.zeros((room, _LABEL_BYTES), np.uint8)
        marks = np.zeros((room, 3), np.int16)  # confirmed, replaces, and the length of the label
        for i, sample in enumerate(self._waiting):
            label = (sample.label or "").encode()[:_LABEL_BYTES]
            samples[i] = sample.value, sample.sampled_at
            marks[i] = sample.confirmed, sample.replaces, len(label)
            labels[i, : len(label)] = list(label)
        return {
            "recent_samples": self._recent.copy(),
            "samples": samples,
            "sample_marks": marks,
            "sample_labels": labels,
            "register": np.array([self._in_register, self._half_written]),
            "standing": np.array(self._standing),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._recent, self._standing = snapshot["recent_samples"].copy(), bool(snapshot["standing"])
        self._waiting = []
        for i, (value, drawn) in enumerate(snapshot["samples"].tolist()):
            if not math.isnan(drawn):
                confirmed, replaces, length = snapshot["sample_marks"][i].tolist()
                label = snapshot["sample_labels"][i, :length].tobytes().decode(errors="replace")
                self._waiting.append(
                    LateSample(value, 0.0, drawn, bool(confirmed), bool(replaces), label or None)
                )
        self._in_register, self._half_written = map(tuple, snapshot["register"].tolist())
        if math.isnan(self._in_register[0]) and self._lab and not self._lab.sampled_at:
            # A checkpoint of the first release knows only the newest result.
            self._in_register = tuple(self._recent[0].tolist())
