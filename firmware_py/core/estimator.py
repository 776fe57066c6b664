"""What an estimator must offer, and what it may.

One step is `predict`, then `update`, then `estimate`. Between the first two the monitor tests
the readings against the prediction, so an estimator never judges a sensor itself. Time comes in
whole steps of the asset's period.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.snapshot import Snapshot

JOURNAL = 8  # the newest lab results, which can still be withdrawn, corrected or confirmed
UNEVEN_STEPS = 10  # a longer wait between two steps is a gap, in which the plant was not seen


@dataclass(frozen=True, slots=True)
class Signals:
    """The names behind every array, fixed at construction."""

    inputs: tuple[str, ...]
    readings: tuple[str, ...]
    outputs: tuple[str, ...]
    reference: str | None = None  # the source of late samples, if the estimator takes them
    modes: tuple[str, ...] = ()  # the regimes that it tells apart, if any
    faults: tuple[str, ...] = ()  # of the plant, that it can name


@dataclass(frozen=True, slots=True)
class Prediction:
    """The readings as expected before they are seen. A mean of NaN says "no idea yet"."""

    mean: Floats  # (readings,)
    covariance: Floats  # (readings, readings), sensor noise included
    biases: Floats | None = None  # (readings,): the part of `mean` that is estimated bias
    steady: bool = True  # False while the plant outruns the model, which offsets all innovations


@dataclass(frozen=True, slots=True)
class Estimate:
    mean: Floats  # (outputs,); NaN until known
    sd: Floats  # (outputs,)
    repairs: int = 0  # covariance repairs since the last reset
    mode: int | None = None  # the likeliest of `Signals.modes`
    faults: Floats | None = None  # the probability of each of `Signals.faults`
    reference: Floats | None = None  # the outputs of a simulation that no reading corrects


@dataclass(frozen=True, slots=True)
class LateSample:
    """A reference value for a moment that is `age_steps` in the past.

    With `replaces` it takes the place of earlier values that have its `sampled_at`, and a value
    of NaN then withdraws them.
    """

    value: float
    age_steps: float
    sampled_at: float = math.nan  # by the sender's clock; it only identifies the sample
    confirmed: bool = False  # a person vouches for the value
    replaces: bool = False
    label: str | None = None  # the sender's, which comes back with the outcome

    @property
    def withdraws(self) -> bool:
        return self.replaces and math.isnan(self.value)


class Estimator(Protocol):
    @property
    def signals(self) -> Signals: ...

    def predict(self, inputs: Floats, steps: int) -> Prediction:
        """Move `steps` periods on (more than one after a gap), to where `inputs` were read."""

    def update(self, readings: Floats, usable: Mask) -> None:
        """Take in the usable readings. The others may be NaN, and none may be usable."""

    def estimate(self) -> Estimate: ...

    def snapshot(self) -> Snapshot:
        """A copy of all that changes, as plain arrays of fixed shapes."""

    def restore(self, snapshot: Snapshot) -> None: ...


@runtime_checkable
class Adaptive(Protocol):
    """An estimator that can be told its model was wrong. Calls come before `update`."""

    @property
    def jump_covariance(self) -> Floats:
        """What one step of process noise adds to the covariance of the readings."""

    def widen(self, factor: float) -> Prediction:
        """The plant has jumped: add `factor` steps' worth of process noise."""

    def reacquire(self, readings: Floats, usable: Mask) -> Prediction:
        """The estimate is lost: forget where the plant is, and look for it at these readings."""

    def relearn_bias(self, sensor: int, variance: float) -> None:
        """A sensor is back from repair: add `variance` to the uncertainty of its bias."""


@runtime_checkable
class Learner(Protocol):
    """An estimator that changes its own model, and so must know when not to."""

    def trust(self, suspect: bool, failed: bool) -> None:
        """Before `update`: whether any sensor is suspect, and whether any has failed."""

    def alarms(self) -> list[Alarm]: ...

    def notices(self) -> list[Notice]:
        """What has happened since the last call."""


@runtime_checkable
class Amendable(Protocol):
    """An estimator that goes by past readings, and so needs a value for each."""

    def amend(self, stand_ins: Floats) -> None:
        """After `update`: take these, where they are not NaN, in place of the step's readings."""


@runtime_checkable
class Multimodal(Protocol):
    """An estimator whose prediction is a mixture, which one mean and covariance tell badly."""

    def likeliest(self, readings: Floats, usable: Mask) -> Prediction:
        """The prediction of the part of the mixture that these readings point to."""


@runtime_checkable
class Imputing(Protocol):
    """An estimator that does its own best with an input that has no new value, given as NaN."""

    takes_missing_inputs: bool


@runtime_checkable
class Rewindable(Protocol):
    """An estimator that takes late reference samples. Calls come after `update`."""

    def recall(self, sample: LateSample) -> tuple[float, float] | None:
        """The mean and variance that the sample should have had; None if it is too old."""

    def absorb(self, sample: LateSample, doubt: float) -> None:
        """Take the sample in, first adding variance `doubt` to the sensors' common bias."""


@runtime_checkable
class Retractable(Protocol):
    """A `Rewindable` that can take its last `JOURNAL` samples again, as if for the first time."""

    @property
    def noted(self) -> int:
        """How many samples `redo` can take again now."""

    def note(self, sample: LateSample) -> None:
        """Called once for every sample before it is judged, whatever then becomes of it."""

    def redo(self, count: int, offer: Callable[[int], None]) -> None:
        """Unlearn the last `count` noted samples, and call `offer` for each, the oldest as 0.

        In each call `recall` and `absorb` act as at the step at which that sample came, and are
        given its age as it was then. Afterwards the estimator is back at the present.
        """
