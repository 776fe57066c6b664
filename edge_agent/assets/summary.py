"""Folds an asset's steps into one summary a period."""

import math
import operator
from collections.abc import Mapping, Sequence

from edge_agent.assets.asset import Asset
from edge_agent.uplink.messages import (
    AlarmSummary,
    DiagnosisSummary,
    FaultSummary,
    LabSummary,
    SensorSummary,
    Summary,
    ValueSummary,
)
from firmware_py import Alarm, Report, Status
from firmware_py.core.alarms import highest
from firmware_py.core.report import STATUS_NAMES

_OK, _MISSING = Status.OK.value, Status.MISSING.value
_MOST_INPUTS = 32
_OWN_KEYS = ("drift", "trend")  # outputs of stages that are in `diagnosis`


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None


def alarm_summaries(alarms: Sequence[Alarm]) -> list[AlarmSummary]:
    return [AlarmSummary(a.source, a.reason, a.detail, a.priority) for a in alarms]


def _diagnosis(report: Report | None, period: float) -> DiagnosisSummary | None:
    if not report or not (found := report.diagnosis):
        return None
    faults = [FaultSummary(*candidate) for candidate in found.candidates]
    evidence = {name: sd for name, sd in found.evidence.items() if math.isfinite(sd)}
    return DiagnosisSummary(
        verdict=found.verdict,
        score=_number(found.score),
        faults=faults,
        evidence=evidence,
        suspect=found.suspect,
        drift=_number(found.drift),
        trend=found.trend,
        unfamiliar_share=found.unfamiliar_share,
        learning_left=found.learning_steps * period or None,
    )


def _figures(report: Report | None) -> dict[str, float | str]:
    return {
        name: value
        for name, value in (report.outputs.items() if report else ())
        if name not in _OWN_KEYS
        and not name.endswith(".expected")
        and (isinstance(value, str) or math.isfinite(value))
    }


def _lab(report: Report | None) -> LabSummary | None:
    if not report or not (lab := report.lab):
        return None
    return LabSummary(lab.of, lab.results, lab.rmse, lab.bias, lab.last_lab_rmse, lab.scored)


class Summariser:
    """A summary closes on the first step at or past each multiple of the period."""

    def __init__(self, asset: Asset, period: float) -> None:
        self._asset, self._period = asset, period
        self._slot: int | None = None
        self._start()

    def _start(self) -> None:
        outputs, sources = len(self._asset.outputs), len(self._asset.sources)
        self._time = math.nan
        self._latest: Report | None = None
        self._steps = self._known = 0
        self._low, self._high = [math.inf] * outputs, [-math.inf] * outputs
        self._total = [0.0] * outputs
        self._used, self._seen = [0] * sources, [0] * sources
        self._last_seen_in: list[Report | None] = [None] * sources

    def add(self, time: float, report: Report | None) -> bool:
        """Take in a step, and say whether a summary is due."""
        self._time, self._latest = time, report
        self._steps += 1
        if report:
            if math.isfinite(sum(mean := report.estimate.mean.tolist())):
                self._low = list(map(min, self._low, mean))
                self._high = list(map(max, self._high, mean))
                self._total = list(map(operator.add, self._total, mean))
                self._known += 1
            for i, status in enumerate(report.status.tolist()):
                if status != _MISSING:
                    self._seen[i] += 1
                    self._used[i] += status == _OK
                    self._last_seen_in[i] = report
        slot, self._slot = self._slot, math.floor(time / self._period + 1e-6)
        return slot != self._slot

    def _values(self) -> dict[str, ValueSummary]:
        if not self._latest or not self._known:
            return {}
        estimate, values = self._latest.estimate, {}
        columns = (estimate.mean.tolist(), estimate.sd.tolist(), self._low, self._high, self._total)
        for name, last, sd, low, high, total in zip(self._asset.outputs, *columns, strict=True):
            if math.isfinite(last + sd + total):
                mean = min(max(total / self._known, low), high)  # rounding can put it just outside
                values[name] = ValueSummary(last, sd, low, high, mean)
        return values

    def _sensor(self, i: int, quality: str | None) -> SensorSummary:
        used, report = self._used[i], self._last_seen_in[i]
        if report is None:
            return SensorSummary(STATUS_NAMES[_MISSING], quality, None, None, None, 0, 0)
        expected = report.outputs.get(f"{self._asset.sources[i]}.expected", math.nan)
        return SensorSummary(
            status=STATUS_NAMES[report.status[i]],
            quality=quality,
            reading=_number(report.readings.item(i)),
            predicted=_number(report.predicted.item(i)),
            innovation=_number(report.innovations.item(i)),
            used=used,
            rejected=self._seen[i] - used,
            expected=_number(float(expected)),
        )

    def _inputs(self) -> dict[str, float]:
        if not self._latest:
            return {}
        inputs = self._asset.monitor.live_inputs(self._steps)
        if len(self._asset.signals.inputs) <= _MOST_INPUTS:
            return inputs
        alarmed = {alarm.source for alarm in self._asset.alarms}
        return {name: value for name, value in inputs.items() if name in alarmed}

    def close(self, quality: Mapping[str, str]) -> Summary | None:
        """The summary of the steps since the last one; None if there were none."""
        if not self._steps:
            return None
        asset = self._asset
        sensors = {name: self._sensor(i, quality.get(name)) for i, name in enumerate(asset.sources)}
        summary = Summary(
            time=self._time,
            asset=asset.name,
            unit=asset.config.unit,
            steps=self._steps,
            values=self._values(),
            sensors=sensors,
            alarms=alarm_summaries(asset.alarms),
            mode=asset.signals.modes[asset.mode]
            if asset.mode >= 0 and asset.quality.usable
            else None,
            control=asset.controller.state if asset.controller else None,
            diagnosis=_diagnosis(self._latest, asset.config.period),
            state=asset.state,
            lab=_lab(self._latest),
            quality=asset.quality.name.lower(),
            age=_number(round(asset.age, 3)),
            priority=highest(alarm.priority for alarm in asset.alarms),
            inputs=self._inputs(),
            figures=_figures(self._latest),
            resets=asset.resets,
            repairs=self._latest.estimate.repairs if self._latest else 0,
        )
        self._start()
        return summary
