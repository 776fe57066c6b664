"""Folds an asset's steps into one summary a period."""

import math
from collections.abc import Mapping

import numpy as np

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
from firmware_py import Report, Status
from firmware_py.core.report import STATUS_NAMES


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _diagnosis(report: Report | None) -> DiagnosisSummary | None:
    if not report or not (found := report.diagnosis):
        return None
    faults = [FaultSummary(*each) for each in found.candidates]
    evidence = {name: sd for name, sd in found.evidence.items() if math.isfinite(sd)}
    return DiagnosisSummary(found.verdict, _number(found.score), faults, evidence, found.suspect)


def _lab(report: Report | None) -> LabSummary | None:
    if not report or not (lab := report.lab):
        return None
    return LabSummary(lab.of, lab.results, lab.rmse, lab.bias, lab.last_lab_rmse)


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
        self._low, self._high = np.full(outputs, np.nan), np.full(outputs, np.nan)
        self._total = np.zeros(outputs)
        self._used, self._seen = np.zeros(sources, dtype=int), np.zeros(sources, dtype=int)
        self._records = np.full((4, sources), np.nan)  # of each source's latest reading
        self._records[0] = Status.MISSING

    def add(self, time: float, report: Report | None) -> bool:
        """Take in a step, and say whether a summary is due."""
        self._time, self._latest = time, report
        self._steps += 1
        if report:
            if math.isfinite((mean := report.estimate.mean).sum()):
                self._low, self._high = np.fmin(self._low, mean), np.fmax(self._high, mean)
                self._total += mean
                self._known += 1
            seen = report.status != Status.MISSING.value
            self._seen += seen
            self._used += report.status == Status.OK.value
            record = (report.status, report.readings, report.predicted, report.innovations)
            np.copyto(self._records, record, where=seen)
        slot, self._slot = self._slot, math.floor(time / self._period + 1e-6)
        return slot != self._slot

    def close(self, quality: Mapping[str, str]) -> Summary | None:
        """The summary of the steps since the last one; None if there were none."""
        if not self._steps:
            return None
        asset, values = self._asset, {}
        if self._latest and self._known:
            estimate = self._latest.estimate
            columns = (estimate.mean, estimate.sd, self._low, self._high, self._total / self._known)
            for name, figures in zip(asset.outputs, np.transpose(columns), strict=True):
                if np.isfinite(figures).all():
                    last, sd, low, high, mean = figures.tolist()
                    mean = min(max(mean, low), high)  # rounding can put it just outside
                    values[name] = ValueSummary(last, sd, low, high, mean)
        sensors = {
            name: SensorSummary(
                status=STATUS_NAMES[int(status)],
                quality=quality.get(name),
                reading=_number(reading),
                predicted=_number(predicted),
                innovation=_number(innovation),
                used=used,
                rejected=seen - used,
            )
            for name, (status, reading, predicted, innovation), used, seen in zip(
                asset.sources,
                self._records.T.tolist(),
                self._used.tolist(),
                self._seen.tolist(),
                strict=True,
            )
        }
        summary = Summary(
            time=self._time,
            asset=asset.name,
            unit=asset.config.unit,
            steps=self._steps,
            values=values,
            sensors=sensors,
            alarms=[AlarmSummary(a.source, a.reason, a.detail) for a in asset.alarms],
            mode=asset.signals.modes[asset.mode] if asset.mode >= 0 else None,
            control=asset.controller.state if asset.controller else None,
            diagnosis=_diagnosis(self._latest),
            state=asset.state,
            lab=_lab(self._latest),
            resets=asset.resets,
            repairs=self._latest.estimate.repairs if self._latest else 0,
        )
        self._start()
        return summary
