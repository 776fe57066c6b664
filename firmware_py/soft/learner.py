"""An estimate that learns from late lab results: a blend of candidates, and its band.

A step costs one product of a matrix and a vector, and leaves a row in the past. All the learning
is done when a result comes: the row of its sample says what each candidate had expected, which
moves the blend and the band, and what the features were, which moves the candidates.
"""

import math
from dataclasses import dataclass

import numpy as np

from firmware_py.core.alarms import Alarm
from firmware_py.core.arrays import Floats
from firmware_py.core.estimator import LateSample
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.soft.band import Band
from firmware_py.soft.blend import Blend, blank_record
from firmware_py.soft.candidates import TRANSIENTS, Candidates, Regression, fades
from firmware_py.soft.past import Past
from firmware_py.soft.worth import Worth

_ROBUST_SD = 3.5  # a result that is farther off moves the candidates as if it were this far
_DISTRUST = 2.0  # on the variance, for each result that is rejected straight after another
_MEMORY = 20  # results, of the interval and of the lab's own variance
_NEGLIGIBLE = 1e-3  # of the promised variance
# The last columns of a row. Before them are the regressors, and each candidate's estimate.
_PUBLISHED, _PROMISED, _CLAIMED, _BLIND, _ADDED, _WATCHED = range(-6, 0)


@dataclass(frozen=True, slots=True)
class Lab:
    """Where the results for one output come from."""

    name: str
    max_delay_steps: int
    variance: float = 0.0  # of the lab's own error, which is then left out of the band
    low: float = -math.inf  # what the quantity can be
    high: float = math.inf


@dataclass(frozen=True)
class Schooling:
    """What a learner knows when it starts, beside its candidates."""

    prior: Floats  # the weight of each candidate before any result
    record: Floats  # how they have done so far, as `Blend` keeps it
    growth: float  # of the band, as `Band` takes these two
    widest: float
    interval_steps: float  # the usual time between samples; 0 if it is to be learned
    plain_variance: float  # of the error of going by the lab alone

    def check(self, candidates: int) -> None:
        """Raises ValueError."""
        if (self.prior.shape, self.record.shape) != ((candidates,), blank_record(candidates).shape):
            raise ValueError("its blend does not fit its candidates")
        if not ((self.prior > 0).all() and (abs(self.record) <= 700).all()):
            raise ValueError("its blend has weights that cannot be")
        if min(self.growth, self.interval_steps, self.plain_variance) < 0 or self.widest <= 0:
            raise ValueError("its band or its interval cannot be")


class LabLearner:
    """The last candidate of the last regression must go by the lab alone."""

    _KEPT = Kept(
        clock="_clock",
        watched="_watched",
        newest="_newest",
        newest_watched="_newest_watched",
        interval="_interval",
        plain_variance="_plain_variance",
        judged_at="_judged_at",
        results="results",
    )

    def __init__(
        self, output: str, lab: Lab, regressions: tuple[Regression, ...], schooling: Schooling
    ) -> None:
        self.candidates = [Candidates(each) for each in regressions]
        self.blend = Blend(schooling.prior, schooling.record)
        self.band = Band(schooling.growth, schooling.widest)
        self._lab, self._worth = lab, Worth(output)
        # The regressors are the base, the features, a 1, and what is left of each transient.
        self._one = 1 + len(regressions[0].basis)
        self._width = self._one + 1 + TRANSIENTS
        self._past = Past(lab.max_delay_steps, self._width + len(schooling.prior) - _PUBLISHED)
        self._row = np.full(self._width + len(schooling.prior) - _PUBLISHED, math.nan)
        self._promised = self._strange = math.nan
        self._now = math.nan, math.nan, math.nan  # as `_blended` gives them
        self._plain_variance = schooling.plain_variance
        self._learns_interval = not schooling.interval_steps
        self._interval = schooling.interval_steps or math.inf
        self._clock = self._judged_at = self.results = 0
        self._watched = 0.0  # as the clock, but a gap counts for one interval at most
        self._newest = self._newest_watched = 0.0  # when the newest sample was drawn, by each
        self._refresh()

    def advance(self, steps: int) -> None:
        self._clock += steps
        self._watched += min(steps, max(self._interval, 1.0))

    def follow(
        self,
        base: float,
        features: Floats,
        promised: float,
        blind: float = 0.0,
        strange: float = 0.0,
    ) -> None:
        """Take this step's regressors, and three variances.

        `promised` is the model's own. `blind` is for features that are guessed, from which little
        is learned, and `strange` for those that are true but beyond what it knows.
        """
        self._row = row = self._past.row_for(self._clock)
        row[0], row[1 : self._one], row[self._one] = base, features, 1.0
        row[self._one + 1 : self._width] = fades((self._clock - self._newest) / self._interval)
        self._promised, self._strange, promised = promised, strange, promised * self.grown
        said = self._coefficients.dot(row[: self._width], out=row[self._width : _PUBLISHED])
        mean, claimed, added = self._now = self._blended(said, promised, blind)
        row[_PUBLISHED:] = mean, promised, claimed, blind, added + strange, self._watched

    def estimate(self) -> tuple[float, float]:
        """The mean and sd at the step last followed, given all the results so far."""
        mean, claimed, added = self._now
        return mean, math.sqrt(self.band.ratio * claimed + added + self._strange)

    @property
    def expectations(self) -> Floats:
        """What each candidate said at the step last followed."""
        return self._row[self._width : _PUBLISHED]

    @property
    def grown(self) -> float:
        """The factor on the variance for the age of the newest sample."""
        return self.band.grown((self._watched - self._newest_watched) / self._interval)

    def published(self, sample: LateSample) -> float:
        row = self._then(sample)
        return math.nan if row is None else row.item(_PUBLISHED)

    def recall(self, sample: LateSample) -> tuple[float, float] | None:
        row = self._then(sample)
        return None if row is None else (self._hindsight(row, sample), self._variance(row))

    def distrust(self) -> None:
        self.band.widen(_DISTRUST)

    def absorb(self, sample: LateSample, doubt: float = 0.0) -> None:
        if (row := self._then(sample)) is None:
            raise ValueError("the sample was drawn outside the kept history")
        variance, surprise = self._variance(row), abs(sample.value - self._hindsight(row, sample))
        excess = 0.0 if doubt else max(surprise / math.sqrt(variance) / _ROBUST_SD - 1, 0.0)
        blinded = excess + row.item(_BLIND) / (variance - row.item(_ADDED))
        self._score(row, sample, variance, jumps=bool(doubt))
        drawn = self._clock - sample.age_steps
        behind = max(self._newest - drawn, 0.0) / self._interval
        if drawn > self._newest:
            self._move_to(drawn, row.item(_WATCHED))
        for each in self.candidates:
            blur = blinded if each.regression.basis.size else excess
            each.learn(row[0], row[1 : self._one], sample.value, behind, blur, doubt / variance)
        self.results += 1
        self._refresh()
        said, blind = self._in_hindsight(self._row, 0.0), self._row.item(_BLIND)
        self._now = self._blended(said, self._promised * self.grown, blind)

    def alarms(self) -> list[Alarm]:
        return self._worth.alarms()

    def _then(self, sample: LateSample) -> Floats | None:
        return self._past.at(self._clock - sample.age_steps) if sample.age_steps >= -0.5 else None

    def _blended(self, said: Floats, promised: float, blind: float) -> tuple[float, float, float]:
        """The mean, the variance that is claimed for it, and what blindness adds to that.

        Where the candidates disagree, the plant is somewhere that the lab has not yet been. As far
        as the inputs are blind, the estimate leans on the lab alone, while the lab is recent.
        """
        mean = float(self.blend.weights.dot(said))
        apart = said - mean
        claimed = promised + float(self.blend.weights.dot(apart * apart))
        if blind < _NEGLIGIBLE * promised or not self.results:
            return mean, claimed, blind
        plain = self._plain_variance * max(1.0, (self._clock - self._newest) / self._interval / 2)
        leaning = blind**2 / (blind**2 + plain**2)
        return mean + leaning * apart.item(-1), claimed, min(blind, plain)

    def _in_hindsight(self, row: Floats, age_steps: float) -> Floats:
        """What each candidate makes of that row, given the results that have come since."""
        apart = abs(self._clock - age_steps - self._newest) / self._interval
        regressors = np.concatenate([row[: self._one + 1], fades(apart)])
        said: Floats = self._coefficients @ regressors
        return said

    def _hindsight(self, row: Floats, sample: LateSample) -> float:
        said = self._in_hindsight(row, sample.age_steps)
        return self._blended(said, row.item(_PROMISED), row.item(_BLIND))[0]

    def _variance(self, row: Floats) -> float:
        """Of a result about what was published for its sample."""
        return self.band.ratio * row.item(_CLAIMED) + row.item(_ADDED) + self._lab.variance

    def _score(self, row: Floats, sample: LateSample, variance: float, *, jumps: bool) -> None:
        errors = row[self._width : _PUBLISHED] - sample.value
        error, other = row.item(_PUBLISHED) - sample.value, row.item(_ADDED) + self._lab.variance
        if row[_BLIND] <= self._plain_variance:  # else it is the inputs that would be judged
            self.blend.observe(errors, min(variance, row.item(_PROMISED) + other))
        self._plain_variance += (errors.item(-1) ** 2 - self._plain_variance) / _MEMORY
        if jumps:  # to the lab, so this error says little of the next
            self.distrust()
            return
        self.band.observe(error, row.item(_CLAIMED), other)
        # Samples that are at the lab together err together, so only one of them is evidence.
        if self._clock - sample.age_steps >= self._judged_at - 0.5:
            self._worth.observe(error, errors[-1], row.item(_PROMISED) + other)
            self._judged_at = self._clock

    def _move_to(self, drawn: float, watched: float) -> None:
        if self._learns_interval and self.results <= 1:
            self._interval = max(drawn - self._newest, 1.0)
        elif self._learns_interval:  # a holiday of the lab's is not its usual interval
            spacing = min(max(drawn - self._newest, 1.0), 10 * self._interval)
            self._interval += (spacing - self._interval) / min(self.results, _MEMORY)
        for each in self.candidates:
            each.wait((drawn - self._newest) / self._interval)
        self._newest, self._newest_watched = drawn, watched

    def _refresh(self) -> None:
        self._coefficients = np.vstack([each.coefficients() for each in self.candidates])

    def snapshot(self) -> Snapshot:
        return nest(
            own=self._KEPT.take(self),
            history=self._past.snapshot(),
            blend=self.blend.snapshot(),
            band=self.band.snapshot(),
            worth=self._worth.snapshot(),
            **{f"candidates{i}": each.snapshot() for i, each in enumerate(self.candidates)},
        )

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, part(snapshot, "own"))
        self._past.restore(part(snapshot, "history"))
        self.blend.restore(part(snapshot, "blend"))
        self.band.restore(part(snapshot, "band"))
        self._worth.restore(part(snapshot, "worth"))
        for i, each in enumerate(self.candidates):
            each.restore(part(snapshot, f"candidates{i}"))
        self._refresh()
