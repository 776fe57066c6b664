"""The lab correction of one output of any estimator.

The estimator runs as it would without a lab, and the correction learns what it gets wrong: an
offset, and a slope on each output, input and predicted reading. Nothing is fitted beforehand, so
the candidates run from "as it is", which starts with most of the weight, to "the last lab".
"""

import dataclasses
import math

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.estimator import Estimate, LateSample, Signals
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.soft.ensemble import no_losses
from firmware_py.soft.learner import LabLearner
from firmware_py.soft.prior import Lab, Prior
from firmware_py.soft.regression import ProcessNoise, Regression, untaught
from firmware_py.soft.settings import DEFAULTS, Settings

# The design of the candidates, which the shapes of a checkpoint depend on
_GROWTH, _WIDEST = 0.1, 3.0  # of the band: the estimator's own sd already follows the plant
_AT_FIRST = 0.01  # the variance of the offset, and of what the slopes add
# Each candidate's drift in an interval, and its weight before any result
_OFFSETS = {
    "as it is": (0.0, 30.0),
    "slow": (0.003, 3.0),
    "quick": (0.1, 1.0),
    "restless": (3.0, 0.3),
}
_SLOPES = {
    "slow slopes": (0.001, 3.0),
    "quick slopes": (0.05, 1.0),
    "restless slopes": (2.0, 0.3),
    "wild slopes": (50.0, 0.1),
}


def _candidates(features: int) -> tuple[tuple[Regression, ...], Prior]:
    """Variances are in units of that which a result has about a sound model."""
    none, every = np.zeros((features, 0)), np.eye(features) * math.sqrt(_AT_FIRST / features)
    offsets = {name: ProcessNoise(1.0, drift) for name, (drift, _) in _OFFSETS.items()}
    offsets["upsets"] = ProcessNoise(1.0, 0.003, transients=(1.0, 1.0, 0.0))
    slopes = {
        name: ProcessNoise(1.0, drift, drift / _AT_FIRST) for name, (drift, _) in _SLOPES.items()
    }
    regressions = (
        untaught(offsets, none, _AT_FIRST, share=1.0),
        untaught(slopes, every, _AT_FIRST, share=1.0),
        untaught({"the last lab": ProcessNoise(1.0, 100.0)}, none, 1e12),
    )
    weights = {name: weight for name, (_, weight) in (_OFFSETS | _SLOPES).items()}
    prior = np.array([*(weights.get(name, 1.0) for name in offsets | slopes), 1e-12])
    return regressions, Prior(prior, no_losses(len(prior)), _GROWTH, _WIDEST, 0.0, 0.0)


class LabCorrection(LabLearner):
    """Corrects the output `of` an estimator with these signals."""

    _FEATURES = Kept(centre="_centre", spread="_spread", steps="_steps")
    _EVIDENCE = Kept(
        proofs="_proofs",
        last_off="_last_off",
        checked_at="_checked_at",
        since_shift="_since_shift",
        last_error="_last_error",
        extremes="_extremes",
        ranged="_ranged",
    )

    def __init__(self, signals: Signals, of: str, lab: Lab, settings: Settings = DEFAULTS) -> None:
        self.of, self.lab_name = of, lab.name
        self._output = signals.outputs.index(of)
        features = len(signals.outputs) + len(signals.inputs) + len(signals.readings)
        self._centre, self._spread, self._steps = np.zeros(features), np.zeros(features), 0
        self._known, self._proofs, self._last_off = False, 0, 0.0
        self._checked_at = self._last_error = 0.0  # the estimator's own, at the last result
        self._since_shift = 0  # results
        # The lowest and the highest, of the results and of their offsets from the estimator
        self._extremes, self._ranged = np.array([[math.inf] * 2, [-math.inf] * 2]), 0
        # A row's context is the count of the steps that have been watched.
        super().__init__(of, lab, *_candidates(features), settings=settings, context=1)

    def watch(self, estimate: Estimate, inputs: Floats, predicted: Floats, steps: int) -> None:
        """Call once a step with the estimator's own estimate, before any result is offered."""
        self.advance(steps)
        values = np.concatenate((estimate.mean, inputs, predicted))
        own, sd = estimate.mean.item(self._output), estimate.sd.item(self._output)
        self._known = math.isfinite(own + sd)
        if not self._known:
            return
        if not math.isfinite(values.sum()):
            values = np.where(np.isfinite(values), values, self._centre)
        self._steps += 1
        gain = 1 / min(self._steps, self._settings.feature_memory)
        self._centre += gain * (values - self._centre)
        values -= self._centre
        self._spread += gain * (values * values - self._spread)
        values /= np.sqrt(self._spread) + 1e-150
        farthest = self._settings.farthest_feature_sd
        features = np.minimum(np.maximum(values, -farthest), farthest)
        self.follow(own, features, max(sd * sd, 1e-300), context=self._steps)

    def corrected(self, estimate: Estimate) -> Estimate:
        """The estimate last watched. It is the estimator's own until the first result."""
        if not (self._known and self.results):
            return estimate
        mean, sd = estimate.mean.copy(), estimate.sd.copy()
        unchecked = self._unchecked(mean.item(self._output))
        mean[self._output], learned_sd = self.estimate()
        sd[self._output] = math.sqrt(learned_sd**2 + unchecked)
        return dataclasses.replace(estimate, mean=mean, sd=sd)

    def _unchecked(self, own: float) -> float:
        """A model that is wrong at one load is wrong by another amount at the next.

        This is the variance of that, which counts less as the candidates get results to go by.
        """
        moved, square = (own - self._checked_at) ** 2, self._last_error**2
        share = moved / (moved + square + self._spread.item(self._output) + 1e-300)
        return self._settings.unchecked_share**2 * square * share / max(self._since_shift, 1)

    def recall(self, sample: LateSample) -> tuple[float, float] | None:
        recalled, unproven = super().recall(sample), self._settings.unproven
        if recalled is None or self._proofs >= len(unproven):
            return recalled
        return recalled[0], recalled[1] * unproven[self._proofs]

    def absorb(self, sample: LateSample, doubt: float = 0.0) -> None:
        if (row := self._then(sample)) is None:
            raise ValueError("the sample was drawn outside the kept history")
        variance, steps = self._variance(row), self._row[self.layout.context].item()
        if steps - sample.age_steps > self._settings.cold_steps:
            doubt = max(doubt, self._shift(sample.value - self._hindsight(row, sample), variance))
        elif self._unsettled(variance):
            return  # it shows only where the estimator began, which it has since left
        self._checked_at, self._last_error = row.item(0), row.item(0) - sample.value
        self._since_shift = 1 if doubt else self._since_shift + 1
        found, (lowest, highest) = (sample.value, -self._last_error), self._extremes
        self._extremes = np.array([np.minimum(lowest, found), np.maximum(highest, found)])
        self._ranged += 1
        super().absorb(sample, doubt)

    def _then(self, sample: LateSample) -> Floats | None:
        return super()._then(sample) if self._known or self._redoing else None

    def _plausible(self, base: float) -> tuple[float, float]:
        """A little wider than the lab's results, and than the estimator plus their offsets."""
        if self._ranged < self._settings.fewest_to_bound:
            return -math.inf, math.inf
        (lowest, least_offset), (highest, most_offset) = self._extremes.tolist()
        low = min(lowest, base + min(least_offset, 0.0))
        high = max(highest, base + max(most_offset, 0.0))
        margin = self._settings.record_margin * (high - low)
        return low - margin, high + margin

    def _unsettled(self, variance: float) -> bool:
        """Whether the estimator was still settling, when a result had this variance."""
        return variance > self._settings.unsettled * self._variance(self._row)

    def _shift(self, residual: float, variance: float) -> float:
        """The variance of the shift that a result shows, if any. The ensemble alone is slow."""
        settings, shift_sd = self._settings, self._settings.shift_sd
        off, before, self._last_off = residual / math.sqrt(variance), self._last_off, 0.0
        if self._unsettled(variance):
            return residual**2 if abs(off) > 2 * shift_sd else 0.0
        unproven, self._proofs = self._proofs < len(settings.unproven), self._proofs + 1
        if abs(off) > shift_sd and (unproven or before * math.copysign(1, off) > shift_sd):
            return residual**2
        self._last_off = off
        return 2 * variance if abs(off) > settings.lone_shift_sd else 0.0

    def _learned(self) -> Snapshot:
        return {**super()._learned(), **nest(correction=self._EVIDENCE.take(self))}

    def _recollect(self, snapshot: Snapshot) -> None:
        super()._recollect(snapshot)
        self._EVIDENCE.put(self, part(snapshot, "correction"))

    def snapshot(self) -> Snapshot:
        return {**super().snapshot(), **nest(correction=self._FEATURES.take(self))}

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._FEATURES.put(self, part(snapshot, "correction"))
