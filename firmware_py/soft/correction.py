"""The lab correction of one output of any estimator.

The estimator runs as it would without a lab, and the correction learns what it gets wrong: an
offset, and a share of each output and input. Nothing is fitted beforehand, so the candidates run
from "leave it alone", which starts with most of the weight, to "follow the last result".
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
_PLAINLY_OFF_SD = 3.0


def _candidates(features: int) -> tuple[tuple[Regression, ...], Schooling]:
    """Variances are in units of that which a result has about a sound model."""
    none, each = np.zeros((features, 0)), np.eye(features) / math.sqrt(features)
    offsets = {
        "as it is": Pace(1.0),
        "offset, slow": Pace(1.0, 0.003),
        "offset": Pace(1.0, 0.1),
        "offset, fast": Pace(1.0, 3.0),
        "upsets": Pace(1.0, 0.003, transients=(1.0, 1.0, 0.0)),
    }
    slopes = {
        "slopes, slow": Pace(1.0, 0.003, 0.003),
        "slopes": Pace(1.0, 0.1, 0.1),
        "slopes, fast": Pace(1.0, 3.0, 3.0),
        "slopes, faster": Pace(1.0, 30.0, 30.0),
    }
    regressions = (
        untaught(offsets, none, 1e-3, share=1.0),
        untaught(slopes, each, 1.0, share=1.0),
        untaught({"the last lab": Pace(1.0, 100.0)}, none, 1e12),
    )
    prior = np.array([8, 2, 1, 1, 1, 1, 1, 1, 1, 1e-9])
    return regressions, Schooling(prior, blank_record(len(prior)), _GROWTH, _WIDEST, 0.0)


class LabCorrection(LabLearner):
    """Corrects the output `of` an estimator with these signals."""

    _MOMENTS = Kept(centre="_centre", spread="_spread", steps="_steps")

    def __init__(self, signals: Signals, of: str, lab: Lab) -> None:
        self.of, self.lab_name = of, lab.name
        self._output = signals.outputs.index(of)
        features = len(signals.outputs) + len(signals.inputs)
        super().__init__(of, lab, *_candidates(features))
        self._centre, self._spread, self._steps = np.zeros(features), np.zeros(features), 0
        self._known = False

    def watch(self, estimate: Estimate, inputs: Floats, steps: int) -> None:
        """Call once a step with the estimator's own estimate, before any result is offered."""
        self.advance(steps)
        values, sd = np.concatenate((estimate.mean, inputs)), estimate.sd.item(self._output)
        self._known = math.isfinite(values.sum() + sd)
        if not self._known:
            return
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
        mean[self._output], sd[self._output] = self.estimate()
        return dataclasses.replace(estimate, mean=mean, sd=sd)

    def recall(self, sample: LateSample) -> tuple[float, float] | None:
        recalled = super().recall(sample) if self._known else None
        if recalled is None or self.results >= len(_UNPROVEN):
            return recalled
        return recalled[0], recalled[1] * _UNPROVEN[self.results]

    def absorb(self, sample: LateSample, doubt: float = 0.0) -> None:
        if self.results < len(_UNPROVEN) and (recalled := super().recall(sample)):
            square = (sample.value - recalled[0]) ** 2
            doubt = square if square > _PLAINLY_OFF_SD**2 * recalled[1] else doubt
        super().absorb(sample, doubt)

    def snapshot(self) -> Snapshot:
        return {**super().snapshot(), **nest(moments=self._MOMENTS.take(self))}

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._MOMENTS.put(self, part(snapshot, "moments"))
