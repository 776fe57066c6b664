"""The soft sensor's learner, which also knows over what range of each input it has been taught."""

from operator import le

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.estimator import LateSample
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.soft.inputs import least_doubt
from firmware_py.soft.learner import LabLearner
from firmware_py.soft.model import SoftModel
from firmware_py.soft.prior import Lab
from firmware_py.soft.settings import Settings


class RangeLearner(LabLearner):
    """A row's context is the inputs as read. A result extends the range towards its sample's."""

    _RANGE = Kept(low="_low", high="_high")

    def __init__(
        self, output: str, lab: Lab, model: SoftModel, promised: float, settings: Settings
    ) -> None:
        inputs, size = model.inputs, len(model.inputs.names)
        self._set_range(inputs.low.copy(), inputs.high.copy())
        self._scale = inputs.scale
        self._unsure = (settings.extrapolation_error * inputs.influence) ** 2
        self._least_doubt = least_doubt(promised, size, settings)
        super().__init__(
            output, lab, model.regressions, model.schooling, model.processes, settings, size
        )

    def _set_range(self, low: Floats, high: Floats) -> None:
        self._low, self._high, self._listed = low, high, (low.tolist(), high.tolist())

    def strangeness(self, context: Floats) -> float:
        (low, high), inputs = self._listed, context.tolist()
        if all(map(le, low, inputs)) and all(map(le, inputs, high)):
            return 0.0
        beyond = np.maximum(np.maximum(context - self._high, self._low - context), 0.0)
        squares = (beyond / self._scale) ** 2
        # Inputs that leave their range together are one event, so only the farthest adds doubt.
        return float(self._unsure.dot(squares) + self._least_doubt * max(squares.tolist()))

    def absorb(self, sample: LateSample, doubt: float = 0.0) -> None:
        row, gain = self._then(sample), self._settings.known_range_gain
        if row is not None and self.layout.moment(row).own:  # a row of release 0.2 has no context
            inputs = row[self.layout.context]
            self._set_range(
                self._low + gain * np.fmin(inputs - self._low, 0.0),
                self._high + gain * np.fmax(inputs - self._high, 0.0),
            )
        super().absorb(sample, doubt)

    def _learned(self) -> Snapshot:
        return {**super()._learned(), **nest(inputs=self._RANGE.take(self))}

    def _recollect(self, snapshot: Snapshot) -> None:
        super()._recollect(snapshot)
        self._RANGE.put(self, part(snapshot, "inputs"))
        self._set_range(self._low, self._high)
