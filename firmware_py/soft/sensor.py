"""The soft sensor: inputs, cleaned and lagged, into regressions that learn from the lab."""

import math
from collections.abc import Mapping

import numpy as np

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.estimator import Estimate, LateSample, Prediction, Signals
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.sensors.limits import SensorLimits
from firmware_py.soft.band import grown
from firmware_py.soft.features import Lags, RbfLayer
from firmware_py.soft.inputs import Inputs
from firmware_py.soft.known_range import RangeLearner
from firmware_py.soft.model import SoftModel
from firmware_py.soft.prior import Lab
from firmware_py.soft.settings import DEFAULTS, Settings

OUTPUT = "value"
_UNEVEN_STEPS = 3  # rows may be uneven; a longer wait empties the lags
_ROWS = "history.rows"
_NO_READINGS = Prediction(np.zeros(0), np.zeros((0, 0)))


class SoftSensor:
    """Estimates one output, `value`, which is unknown until any input has given a value.

    With no `lab` it keeps the weights that it was fitted with. If the model has a batch tag, that
    is the last of the inputs.
    """

    takes_missing_inputs = True
    _KEPT = Kept(unseen="_unseen", batch_tag="_batch_tag", batch="_batch")

    def __init__(
        self,
        model: SoftModel,
        lab: Lab | None = None,
        limits: Mapping[str, SensorLimits] | None = None,
        settings: Settings = DEFAULTS,
    ) -> None:
        model.check()
        inputs = (*model.inputs.names, model.batch) if model.batch else model.inputs.names
        self.signals = Signals(inputs, (), (OUTPUT,), lab.name if lab else None)
        prior = model.schooling
        of_lab = lab.variance / grown(prior.growth, prior.widest, 1.0) if lab else 0.0
        own = max(
            model.variance - settings.lab_variance_share * of_lab,
            settings.least_own_variance * model.variance,
        )
        self._learner = learner = RangeLearner(OUTPUT, lab or Lab("", 0), model, own, settings)
        self._fading = math.exp(-2 / model.memory_steps)
        forgotten = 1 - model.inputs.persistence ** (2 * model.memory_steps)
        # The variance for lags that reach back to before it could see
        self._unseen = 0.0 if model.batch else float(forgotten @ model.inputs.influence**2)
        self._promised, curved = own, len(model.bumps.centres)
        self._rbf = RbfLayer(model.bumps, len(model.terms.input)) if curved else None
        self._features = learner.layout.features  # of a row of its history
        self._terms = slice(self._features.start, self._features.stop - curved)
        self._after_a_gap = settings.after_a_gap * own
        self._inputs = Inputs(model.inputs, own, limits, settings)
        self._lags = Lags(model.terms, model.inputs.persistence)
        self._batched, self._batch_tag, self._batch = bool(model.batch), math.nan, 0.0
        self.recall, self.published = learner.recall, learner.published
        self.note, self.redo, self.distrust = learner.note, learner.redo, learner.distrust

    def predict(self, inputs: Floats, steps: int) -> Prediction:
        new_batch = self._batched and self._begins_a_batch(inputs.item(-1))
        values, read, blind = self._inputs.step(inputs[:-1] if self._batched else inputs)
        features = self._lags.restart(values) if new_batch else self._lags.step(values, steps)
        if self._rbf:
            features = self._rbf.features(features)
        if steps > _UNEVEN_STEPS and not new_batch:
            self._unseen = max(self._unseen, self._after_a_gap * (1 - self._fading ** (steps - 1)))
        self._unseen *= self._fading
        learner, blind = self._learner, blind + self._unseen
        learner.advance(steps)
        strange = learner.strangeness(read)
        learner.follow(0.0, features, self._promised, blind, strange, self._batch, read)
        return _NO_READINGS

    def _begins_a_batch(self, tag: float) -> bool:
        """A tag with no value changes nothing. Its first value begins a batch."""
        if not math.isfinite(tag) or tag == self._batch_tag:
            return False
        self._batch_tag, self._batch = tag, self._batch + 1
        return True

    def update(self, readings: Floats, usable: Mask) -> None:
        """It has no readings."""

    def estimate(self) -> Estimate:
        both = np.array(self._learner.estimate())
        return Estimate(both[:1], both[1:])

    def absorb(self, sample: LateSample, doubt: float = 0.0) -> None:
        self._learner.absorb(sample, doubt)

    @property
    def noted(self) -> int:
        return self._learner.noted

    def trust(self, suspect: bool, failed: bool) -> None:
        """It judges its inputs itself."""

    def alarms(self) -> list[Alarm]:
        return self._inputs.alarms() + self._learner.alarms()

    def notices(self) -> list[Notice]:
        return []

    def snapshot(self) -> Snapshot:
        own = nest(
            sensor=self._KEPT.take(self), inputs=self._inputs.snapshot(), lags=self._lags.snapshot()
        )
        learned = self._learner.snapshot()
        # Most of the history is RBF features, which follow from the terms. Zeros compress.
        learned[_ROWS][:, self._terms.stop : self._features.stop] = 0.0
        return {**own, **learned}

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, part(snapshot, "sensor"))
        self._inputs.restore(part(snapshot, "inputs"))
        self._lags.restore(part(snapshot, "lags"))
        rows = snapshot[_ROWS].copy()
        if self._rbf and rows.shape[1] > self._features.stop:
            for row in rows:
                row[self._features] = self._rbf.features(row[self._terms])
        self._learner.restore({**snapshot, _ROWS: rows})
