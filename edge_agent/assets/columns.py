"""An asset as named columns: what `replay` writes, and what other systems are offered."""

import math
from dataclasses import dataclass
from operator import itemgetter

from edge_agent.assets.asset import Asset, Outcome
from edge_agent.assets.running import STATES
from edge_agent.assets.values import Quality
from firmware_py import Report
from firmware_py.core.alarms import PRIORITIES, highest
from firmware_py.core.report import STATUS_NAMES

Cell = float | str  # NaN is no number
BETWEEN_STEPS = "between_steps"
_STATUSES = (*STATUS_NAMES, "reset", "stopped", "settling", BETWEEN_STEPS)
_QUALITIES = {quality: quality.name.lower() for quality in Quality}


@dataclass(frozen=True, slots=True)
class Column:
    name: str  # less the asset's
    is_text: bool = False
    words: tuple[str, ...] = ()  # all that a text can be, if they can be listed
    estimated: bool = False  # worth nothing once no live reading is behind it


class Columns:
    """One asset's cells. Between its steps the estimate stands, and no reading is used."""

    def __init__(self, asset: Asset) -> None:
        self._asset = asset
        signals, diagnoser = asset.signals, asset.monitor.diagnoser
        columns = [
            Column(f"{output}{part}", estimated=True)
            for output in asset.outputs
            for part in ("", ".sd")
        ]
        for tag in asset.sources:
            columns += [
                Column(f"{tag}.predicted", estimated=True),
                Column(f"{tag}.status", True, _STATUSES),
            ]
        named = dict.fromkeys([*signals.faults, *(diagnoser.knowledge.faults if diagnoser else ())])
        findings, remarks = [Column("alarm")], [Column("state", True, STATES)]
        if signals.modes:
            findings.append(Column("mode", True, ("", *signals.modes), estimated=True))
        if signals.faults or diagnoser:
            findings.append(Column("fault", True, ("", "unknown", *named), estimated=True))
        if diagnoser:
            suspects = ("", *signals.readings, *signals.inputs)
            findings.append(Column("score", estimated=True))
            remarks.append(Column("suspect", True, suspects, estimated=True))
        remarks += [
            Column("alarms", True),
            Column("priority", True, ("", *PRIORITIES)),
            *[
                Column(output.name, bool(output.words), output.words, estimated=True)
                for output in asset.monitor.stage_outputs
            ],
            Column("quality", True, ("live", "held", "coasting", "bad")),
            Column("age", estimated=True),
        ]
        findings += [column for column in remarks if column.name not in asset.outputs]
        self.columns = (*columns, *findings)
        self.names = [f"{asset.name}.{column.name}" for column in self.columns]
        self._unknown: dict[str, Cell] = {
            column.name: "" if column.is_text else math.nan for column in findings
        }
        self._in_order = itemgetter(*self._unknown)
        self._forget()

    def _forget(self) -> None:
        self._estimates = [math.nan] * 2 * len(self._asset.outputs)
        self._findings = dict(self._unknown)

    def cells(self, outcome: Outcome | None) -> list[Cell]:
        """For a cycle in which the asset had this outcome, or did not step."""
        asset = self._asset
        readings: list[Cell] = []
        if outcome and (report := outcome.report):
            self._take(report)
            for predicted, status in zip(
                report.predicted.tolist(), report.status.tolist(), strict=True
            ):
                readings += predicted, STATUS_NAMES[status]
        else:
            if outcome:
                self._forget()
            why = BETWEEN_STEPS if not outcome else asset.state if asset.at_rest else "reset"
            readings += (math.nan, why) * len(asset.sources)
        findings = self._findings
        if outcome:
            age, findings["quality"] = outcome.age, _QUALITIES[outcome.quality]
            findings["age"] = (age and round(age, 3)) if math.isfinite(age) else math.nan
        findings["state"] = asset.state
        if alarms := asset.alarms:
            findings["alarm"], findings["alarms"] = 1.0, "; ".join([a.detail for a in alarms])
            findings["priority"] = highest(alarm.priority for alarm in alarms) or ""
        else:
            findings["alarm"], findings["alarms"], findings["priority"] = 0.0, "", ""
        return [*self._estimates, *readings, *self._in_order(findings)]

    def trusted(self, outcome: Outcome) -> list[Cell]:
        """For a machine to act on: an asset whose sensors have all failed has no numbers."""
        cells = self.cells(outcome)
        if outcome.quality.usable:
            return cells
        pairs = zip(self.columns, cells, strict=True)
        return [math.nan if column.estimated else cell for column, cell in pairs]

    def _take(self, report: Report) -> None:
        estimate, signals, findings = report.estimate, self._asset.signals, self._findings
        self._estimates[::2], self._estimates[1::2] = estimate.mean.tolist(), estimate.sd.tolist()
        findings.update(report.outputs)
        if estimate.mode is not None:
            findings["mode"] = signals.modes[estimate.mode]
        if (chances := estimate.faults) is not None:
            likely = chances.max() > 1 - chances.sum()
            findings["fault"] = signals.faults[chances.argmax()] if likely else ""
        if found := report.diagnosis:
            findings["score"], findings["suspect"] = found.score, found.suspect or ""
            if found.verdict != "healthy" or chances is None:
                unnamed = "unknown" if found.verdict == "unknown" else ""
                findings["fault"] = found.candidates[0].fault if found.candidates else unnamed
