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
from firmware_py.soft.blend import blank_record
from firmware_py.soft.candidates import Pace, Regression, untaught
from firmware_py.soft.learner import Lab, LabLearner, Schooling

_MEMORY_STEPS = 100_000  # of each feature's mean and variance
_FARTHEST_SD = 4.0  # a feature is cut off here, so that one wild value cannot throw the estimate
_GROWTH, _WIDEST = 0.1, 3.0
# Until the lab has spoken, the model may be off by far more than it claims. These are the factors
# on the variance with which the first results are expected.
_UNPROVEN = (36.0, 4.0)
_OFF_SD, _FAR_OFF_SD = 2.5, 3.5
_COLD_STEPS = 10  # in its first steps an estimator may be anywhere, whatever it claims
_UNSETTLED = 2.0  # times the present variance
_UNCHECKED = 0.5  # of the model's last error: the sd by which it may differ far from there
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


def _candidates(features: int) -> tuple[tuple[Regression, ...], Schooling]:
    """Variances are in units of that which a result has about a sound model."""
    none, each = np.zeros((features, 0)), np.eye(features) * math.sqrt(_AT_FIRST / features)
    offsets = {name: Pace(1.0, drift) for name, (drift, _) in _OFFSETS.items()}
    offsets["upsets"] = Pace(1.0, 0.003, transients=(1.0, 1.0, 0.0))
    slopes = {name: Pace(1.0, drift, drift / _AT_FIRST) for name, (drift, _) in _SLOPES.items()}
    regressions = (
        untaught(offsets, none, _AT_FIRST, share=1.0),
        untaught(slopes, each, _AT_FIRST, share=1.0),
        untaught({"the last lab": Pace(1.0, 100.0)}, none, 1e12),
    )
    weights = {name: weight for name, (_, weight) in (_OFFSETS | _SLOPES).items()}
    prior = np.array([*(weights.get(name, 1.0) for name in offsets | slopes), 1e-12])
    return regressions, Schooling(prior, blank_record(len(prior)), _GROWTH, _WIDEST, 0.0, 0.0)


class LabCorrection(LabLearner):
    """Corrects the output `of` an estimator with these signals."""

    _OWN = Kept(
        centre="_centre",
        spread="_spread",
        steps="_steps",
        proofs="_proofs",
        last_off="_last_off",
        checked_at="_checked_at",
        since_shift="_since_shift",
        last_error="_last_error",
    )

    def __init__(self, signals: Signals, of: str, lab: Lab) -> None:
        self.of, self.lab_name = of, lab.name
        self._output = signals.outputs.index(of)
        features = len(signals.outputs) + len(signals.inputs) + len(signals.readings)
        super().__init__(of, lab, *_candidates(features))
        self._centre, self._spread, self._steps = np.zeros(features), np.zeros(features), 0
        self._known, self._proofs, self._last_off = False, 0, 0.0
        self._checked_at = self._last_error = 0.0  # the estimator's own, at the last result
        self._since_shift = 0  # results

    def watch(self, estimate: Estimate, inputs: Floats, predicted: Floats, steps: int) -> None:
        """Call once a step with the estimator's own estimate, before any result is offered."""
        self.advance(steps)
        values, sd = (
            np.concatenate((estimate.mean, inputs, predicted)),
            estimate.sd.item(self._output),
        )
        self._known = math.isfinite(values.item(self._output) + sd)
        if not self._known:
            return
        if not math.isfinite(values.sum()):
            values = np.where(np.isfinite(values), values, self._centre)
        self._steps += 1
        gain = 1 / min(self._steps, _MEMORY_STEPS)
        self._centre += gain * (values - self._centre)
        values -= self._centre
        self._spread += gain * (values * values - self._spread)
        values /= np.sqrt(self._spread) + 1e-150
        features = np.minimum(np.maximum(values, -_FARTHEST_SD), _FARTHEST_SD)
        self.follow(estimate.mean.item(self._output), features, max(sd * sd, 1e-300))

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
        return _UNCHECKED**2 * square * share / max(self._since_shift, 1)

    def recall(self, sample: LateSample) -> tuple[float, float] | None:
        recalled = super().recall(sample) if self._known else None
        if recalled is None or self._proofs >= len(_UNPROVEN):
            return recalled
        return recalled[0], recalled[1] * _UNPROVEN[self._proofs]

    def absorb(self, sample: LateSample, doubt: float = 0.0) -> None:
        if recalled := super().recall(sample):
            if self._steps - sample.age_steps > _COLD_STEPS:
                doubt = max(doubt, self._shift(sample.value - recalled[0], recalled[1]))
            elif self._unsettled(recalled[1]):
                return  # it shows only where the estimator began, which it has since left
        super().absorb(sample, doubt)
        if (row := self._then(sample)) is not None:
            self._checked_at, self._last_error = row.item(0), row.item(0) - sample.value
            self._since_shift = 1 if doubt else self._since_shift + 1

    def _unsettled(self, variance: float) -> bool:
        """Whether the estimator was finding its feet, when a result had this variance."""
        return variance > _UNSETTLED * self._variance(self._row)

    def _shift(self, residual: float, variance: float) -> float:
        """The variance of the shift that a result shows, if any. The blend alone is slow."""
        off, before, self._last_off = residual / math.sqrt(variance), self._last_off, 0.0
        if self._unsettled(variance):
            return residual**2 * (abs(off) > 2 * _OFF_SD)
        unproven, self._proofs = self._proofs < len(_UNPROVEN), self._proofs + 1
        if abs(off) > _OFF_SD and (unproven or before * math.copysign(1, off) > _OFF_SD):
            return residual**2
        self._last_off = off
        return 2 * variance * (abs(off) > _FAR_OFF_SD)  # it may be a slip, so go only part way

    def snapshot(self) -> Snapshot:
        return {**super().snapshot(), **nest(correction=self._OWN.take(self))}

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._OWN.put(self, part(snapshot, "correction"))
