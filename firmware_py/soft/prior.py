"""What a learner is given at its start, beside its candidates."""

import math
from dataclasses import dataclass

from firmware_py.core.arrays import Floats
from firmware_py.soft.ensemble import no_losses


@dataclass(frozen=True, slots=True)
class Lab:
    """Where the results for one output come from."""

    name: str
    max_delay_steps: int
    variance: float = 0.0  # of the lab's own error, which is then left out of the band
    low: float = -math.inf  # what the quantity can be
    high: float = math.inf


@dataclass(frozen=True)
class Prior:
    weights: Floats  # of each candidate, before any result
    losses: Floats  # how they have done so far, as `Ensemble` keeps them
    growth: float  # of the band, as `Band` takes these two
    widest: float
    interval_steps: float  # the usual time between samples; 0 if it is to be learned
    plain_variance: float  # of the error of going by the lab alone
    seen: tuple[float, float] | None = None  # the lowest and highest results, if they are known
    floor: float = 1.0  # a lower result is taken as this by the candidates on a logarithmic scale
    level: float = 0.0  # the usual result, if errors grow with the result; else 0
    batch_variance: float = 0.0  # of the error in a batch from which no result has come yet
    batches: int = 0  # over which that was averaged; with none it is a guess

    def check(self, candidates: int) -> None:
        """Raises ValueError."""
        if (self.weights.shape, self.losses.shape) != ((candidates,), no_losses(candidates).shape):
            raise ValueError("its ensemble does not fit its candidates")
        if not ((self.weights > 0).all() and (abs(self.losses) <= 700).all()):
            raise ValueError("its ensemble has weights that cannot be")
        if min(self.growth, self.interval_steps, self.plain_variance) < 0 or self.widest <= 0:
            raise ValueError("its band or its interval cannot be")
        if min(self.level, self.batch_variance, self.batches) < 0:
            raise ValueError("its variances must be above 0")
        if self.floor <= 0 or (self.seen and self.seen[0] > self.seen[1]):
            raise ValueError("its range of lab results cannot be")
