"""The columns that `replay` writes for an asset."""

import math

from edge_agent.assets.asset import Asset, Outcome
from firmware_py.core.report import STATUS_NAMES


class Columns:
    """One asset's cells. Between its steps the estimate stands, and no reading is used."""

    def __init__(self, asset: Asset) -> None:
        self._asset = asset
        self._fault = [""] * bool(asset.signals.faults or asset.config.diagnosis)
        self._score = [math.nan] * bool(asset.config.diagnosis)
        self.names = [
            f"{asset.name}.{name}"
            for name in (
                *(f"{output}{part}" for output in asset.outputs for part in ("", ".sd")),
                *(f"{tag}.{part}" for tag in asset.sources for part in ("predicted", "status")),
                "alarm",
                *["mode"] * bool(asset.signals.modes),
                *["fault"] * len(self._fault),
                *["score"] * len(self._score),
            )
        ]
        self._mode = [""] * bool(asset.signals.modes)
        self._unknown = self._estimates = [math.nan] * 2 * len(asset.outputs)

    def cells(self, outcome: Outcome | None) -> list[float | str]:
        readings: list[float | str] = []
        if outcome and (report := outcome.report):
            pairs = zip(report.estimate.mean.tolist(), report.estimate.sd.tolist(), strict=True)
            if (mode := report.estimate.mode) is not None:
                self._mode = [self._asset.signals.modes[mode]]
            if (chances := report.estimate.faults) is not None:
                likely = chances.max() > 1 - chances.sum()
                self._fault = [self._asset.signals.faults[chances.argmax()] if likely else ""]
            if found := report.diagnosis:
                self._score = [found.score]
                if found.verdict != "healthy" or chances is None:
                    unnamed = "unknown" * (found.verdict == "unknown")
                    self._fault = [found.candidates[0].fault if found.candidates else unnamed]
            self._estimates = [each for pair in pairs for each in pair]
            for predicted, status in zip(report.predicted.tolist(), report.status, strict=True):
                readings += [predicted, STATUS_NAMES[status]]
        else:
            self._estimates = self._unknown if outcome else self._estimates
            why = "reset" if outcome else "between_steps"
            readings = [math.nan, why] * len(self._asset.sources)
        return [
            *self._estimates,
            *readings,
            float(bool(self._asset.alarms)),
            *self._mode,
            *self._fault,
            *self._score,
        ]
