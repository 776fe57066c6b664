"""An estimate that learns from late lab results: an ensemble of candidates, and its band.

A step asks the candidates what they expect, and leaves a row in a ring buffer. All the learning is
done when a result comes: the row of its sample says what each candidate had expected, which moves
the ensemble and the band, and what the features were, which moves the candidates.

A row also holds all that its estimate was made from. So when a result is taken back, the rows
since then can be worked out again, and nothing shows that the result ever came.
"""

import math
from collections.abc import Callable

import numpy as np

from firmware_py.core.alarms import Alarm
from firmware_py.core.arrays import Floats
from firmware_py.core.estimator import LateSample
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.soft.band import Band
from firmware_py.soft.candidates import Candidates
from firmware_py.soft.ensemble import Ensemble
from firmware_py.soft.gaussian_process import Process
from firmware_py.soft.journal import ARRIVAL, SAMPLE, Journal
from firmware_py.soft.lesson import ENDED, Lesson, fades
from firmware_py.soft.prior import Lab, Prior
from firmware_py.soft.refit import RefitDetector
from firmware_py.soft.regression import Regression
from firmware_py.soft.ring_buffer import RingBuffer
from firmware_py.soft.row import Layout, Moment
from firmware_py.soft.settings import DEFAULTS, Settings

_NEGLIGIBLE = 1e-3  # of the promised variance


class LabLearner:
    """The last candidate of the last regression must go by the lab alone.

    A subclass may keep `context` more numbers in each row, for its own use when a result comes.
    """

    _CLOCKS = Kept(clock="_clock", watched="_watched")
    _LEARNED = Kept(
        newest="_newest",
        newest_watched="_newest_watched",
        newest_batch="_newest_batch",
        interval="_interval",
        plain_variance="_plain_variance",
        judged_at="_judged_at",
        results="results",
        lowest="_lowest",
        highest="_highest",
        batch_variance="batch_variance",
        batches="batches",
        jump="_jump",
        since_jump="_since_jump",
    )

    def __init__(
        self,
        output: str,
        lab: Lab,
        regressions: tuple[Regression, ...],
        prior: Prior,
        processes: tuple[Process, ...] = (),
        settings: Settings = DEFAULTS,
        context: int = 0,
    ) -> None:
        self.candidates = Candidates(processes, regressions, settings)
        self.ensemble = Ensemble(prior.weights, prior.losses, settings)
        self.band = Band(prior.growth, prior.widest, settings)
        self._lab, self._settings, self._floor = lab, settings, prior.floor
        self._level = prior.level
        self._refit = RefitDetector(output, settings)
        self.layout = layout = Layout(len(regressions[0].basis), len(prior.weights), context)
        self._ring = RingBuffer(lab.max_delay_steps, layout.width - layout.extra, layout.extra)
        self._row = np.full(layout.width, math.nan)
        self._now = math.nan, math.nan  # the mean and the variance
        self._plain_variance = prior.plain_variance
        self.batch_variance, self.batches = prior.batch_variance, prior.batches
        self._lowest, self._highest = prior.seen or (-math.inf, math.inf)
        self._learns_interval = not prior.interval_steps
        self._interval = prior.interval_steps or math.inf
        self._clock = self._judged_at = self.results = 0
        self._jump, self._since_jump = 0.0, 0  # the last, and the results that have come since
        self._watched = 0.0  # as the clock, but a gap counts for one interval at most
        # Of the newest sample: when it was drawn, by each clock, and from which batch
        self._newest = self._newest_watched = self._newest_batch = 0.0
        lagging = Candidates(processes, regressions, settings)
        self._journal = Journal(layout, lagging, self._learned())
        self._noted: int | None = None  # the journal's slot for the result that is being judged
        self._redoing = False

    def advance(self, steps: int) -> None:
        self._clock += steps
        self._watched += 1 if steps == 1 else min(steps, max(self._interval, 1.0))
        self._noted = None

    def follow(
        self,
        base: float,
        features: Floats,
        promised: float,
        blind: float = 0.0,
        strange: float = 0.0,
        batch: float = 0.0,
        context: Floats | float = 0.0,
    ) -> None:
        """Take this step's regressors, and three variances.

        `promised` is the model's own. `blind` is for features that are guessed, from which little
        is learned, and `strange` for those that are true but beyond what it knows.
        """
        layout = self.layout
        self._row = row = self._ring.row_for(self._clock)
        row[0], row[layout.features], row[layout.one] = base, features, 1.0
        row[layout.context] = context
        self._now = self._state(row, self._clock, self._watched, promised, blind, strange, batch)

    def estimate(self) -> tuple[float, float]:
        """The mean and sd at the step last followed, given all the results so far."""
        return self._now[0], math.sqrt(self._now[1])

    @property
    def expectations(self) -> Floats:
        """What each candidate said at the step last followed."""
        return self._row[self.layout.expected]

    @property
    def knows_the_batch(self) -> bool:
        """Whether a result has come from the batch of the step last followed."""
        return self.layout.moment(self._row).batch == self._newest_batch

    @property
    def grown(self) -> float:
        """The factor on the promised variance at that step, for its level and the lab's age."""
        now = self.layout.moment(self._row)
        return now.promised / now.own

    def published(self, sample: LateSample) -> float:
        row = self._then(sample)
        return math.nan if row is None else self.layout.moment(row).published

    def recall(self, sample: LateSample) -> tuple[float, float] | None:
        if (row := self._then(sample)) is None:
            return None
        expected, variance = self._hindsight(row, sample), self._variance(row)
        if self._ends_an_upset(sample.value - expected, variance):
            return expected - self._jump, variance + self._jump**2
        return expected, variance

    def _ends_an_upset(self, residual: float, variance: float) -> bool:
        """Whether a surprising result goes back to the level from before a recent jump."""
        settings = self._settings
        return (
            self._since_jump < settings.upset_results
            and abs(residual + self._jump) < settings.undone_share * abs(self._jump)
            and residual**2 > settings.robust_sd**2 * variance
        )

    def distrust(self) -> None:
        """Widen the band, as the plant has jumped."""
        self.band.widen(self._settings.after_a_jump)

    def absorb(self, sample: LateSample, doubt: float = 0.0) -> None:
        if (row := self._then(sample)) is None:
            raise ValueError("the sample was drawn outside the kept history")
        then, variance = self.layout.moment(row), self._variance(row)
        residual = sample.value - self._hindsight(row, sample)
        off = abs(residual) / math.sqrt(variance)
        if self._ends_an_upset(residual, variance):
            self._jump, doubt = 0.0, residual**2
        elif doubt:
            self._jump, self._since_jump = residual, 0
        else:
            self._since_jump += 1
        self._score(row, sample, jumps=bool(doubt))
        drawn, new_batch = self._clock - sample.age_steps, then.batch != self._newest_batch
        if new_batch and self.results and drawn > self._newest:
            self.batches += 1
            change = (sample.value - then.published) ** 2 - self.batch_variance
            self.batch_variance += change / min(self.batches, self._settings.batch_memory)
        lesson = Lesson(
            value=sample.value,
            logarithm=math.log(max(sample.value, self._floor)),
            ahead=self._move_to(drawn, then),
            batch=then.batch,
            new_batch=new_batch,
            blur=0.0 if doubt else max(off / self._settings.robust_sd - 1, 0.0),
            blindness=then.blind / (variance - then.added),
            jump=doubt / variance,
        )
        self.candidates.learn(row[self.layout.regressors], lesson)
        if self._noted is None:  # the journal cannot undo a result of which it was not told
            self._journal.count = 0
        else:
            self._journal.record(self._noted, lesson)
        self._lowest = min(self._lowest, sample.value)
        self._highest = max(self._highest, sample.value)
        self.results += 1
        self._now = self._restate(self._row.copy(), self._clock)

    @property
    def noted(self) -> int:
        """How many results `redo` can take."""
        return len(self._journal)

    def note(self, sample: LateSample) -> None:
        """This result is about to be judged. Keep what is needed to judge it again."""
        journal, row = self._journal, self._then(sample)
        self._noted = slot = journal.add(self.candidates)
        journal.rows[slot, ARRIVAL], journal.clocks[slot, ARRIVAL] = self._row, self._clock
        if row is not None:
            drawn = self._ring.nearest(self._clock - sample.age_steps)
            journal.rows[slot, SAMPLE], journal.clocks[slot, SAMPLE] = row, drawn
        journal.begin(slot, self._learned())

    def redo(self, count: int, offer: Callable[[int], None]) -> None:
        """Unlearn the last `count` noted results, and call `offer` for each as when it came."""
        journal, present = self._journal, (self._clock, self._row)
        if not 0 < count <= len(journal):
            raise ValueError(f"only the last {len(journal)} results can be judged again")
        self._recollect(journal.rewind(self.candidates, count))
        slots = journal.newest(count)
        arrivals = [*journal.clocks[slots, ARRIVAL].tolist(), self._clock]
        self._redoing = True
        try:
            for i, slot in enumerate(slots):
                self._noted, self._clock = slot, int(arrivals[i])
                self._row = journal.rows[slot, ARRIVAL]
                journal.begin(slot, self._learned())
                offer(i)
                for rows in (self._ring, journal):
                    for row, clock in rows.rows_between(arrivals[i], arrivals[i + 1]):
                        self._restate(row, clock)
        finally:
            self._redoing, self._noted, (self._clock, self._row) = False, None, present
        if not math.isnan(self._row.item(0)):
            self._now = self._restate(self._row.copy(), self._clock)

    def alarms(self) -> list[Alarm]:
        return self._refit.alarms()

    def _then(self, sample: LateSample) -> Floats | None:
        """The row of the step at which the sample was drawn."""
        if self._redoing:
            found = not np.isnan(self._journal.clocks[self._noted, SAMPLE])
            return self._journal.rows[self._noted, SAMPLE] if found else None
        return self._ring.at(self._clock - sample.age_steps) if sample.age_steps >= -0.5 else None

    def _state(
        self,
        row: Floats,
        clock: float,
        watched: float,
        own: float,
        blind: float,
        strange: float,
        batch: float,
    ) -> tuple[float, float]:
        """Fill in the rest of a row that has its features. Returns the mean and the variance."""
        layout = self.layout
        expected, held_back = self._expected(row, clock, batch)
        promised = own * self.band.grown((watched - self._newest_watched) / self._interval)
        if self._level:
            promised *= self._at_level(self.ensemble.mean(expected))
        mean, claimed, added = self._blended(expected, promised, blind, clock)
        added += strange + held_back**2
        if batch != self._newest_batch:
            added += self.batch_variance
        expected += mean, promised, claimed, blind, added, watched, own, strange, batch
        row[layout.said] = expected
        return mean, self.band.ratio * claimed + added

    def _at_level(self, estimate: float) -> float:
        """The factor on the variance, where errors grow with the result."""
        constant, relative = self._settings.constant_share, estimate / self._level
        return constant + (1 - constant) * relative * relative

    def _restate(self, row: Floats, clock: float) -> tuple[float, float]:
        """As `_state`, for a row that was filled before the latest results came."""
        was, strange = self.layout.moment(row), self.strangeness(row[self.layout.context])
        return self._state(row, clock, was.watched, was.own, was.blind, strange, was.batch)

    def strangeness(self, context: Floats) -> float:
        """The variance for a row's inputs being beyond what the results so far have covered."""
        return 0.0

    def _expected(self, row: Floats, clock: float, batch: float) -> tuple[list[float], float]:
        """What each candidate makes of a row's features, given all the results so far.

        They are held within what is plausible. The second value is how far that moved their mean,
        which widens the band, since the plant may really be setting a record.
        """
        apart = abs(clock - self._newest) / self._interval
        row[self.layout.fades] = fades(apart, batch != 0) if batch == self._newest_batch else ENDED
        expected = self.candidates.predict(row[self.layout.regressors])
        low, high = self._plausible(row.item(0))
        lab, in_order = self._lab, sorted(expected)
        lowest, highest = in_order[0], in_order[-1]
        if lowest >= low and lowest >= lab.low and highest <= high and highest <= lab.high:
            return expected, 0.0
        possible = np.minimum(np.maximum(expected, lab.low), lab.high)
        low, high = (min(max(end, lab.low), lab.high) for end in (low, high))
        held, reach = np.minimum(np.maximum(possible, low), high), high - low
        excess = np.minimum(np.maximum(possible - held, -reach), reach)
        return held.tolist(), self.ensemble.mean(excess.tolist())

    def _plausible(self, base: float) -> tuple[float, float]:
        """A little wider than the lab's results. One that was never negative is taken not to be."""
        settings, lowest, span = self._settings, self._lowest, self._highest - self._lowest
        margin = settings.record_margin * span
        if lowest > -settings.about_zero * span:
            floor = lowest if lowest < 0 else 0.0
            return lowest - margin if lowest - margin > floor else floor, self._highest + margin
        return lowest - margin, self._highest + margin

    def _blended(
        self, expected: list[float], promised: float, blind: float, clock: float
    ) -> tuple[float, float, float]:
        """The mean, the variance that is claimed for it, and what blindness adds to that.

        Where the candidates disagree, the plant is somewhere that the lab has not yet been. As far
        as the inputs are blind, the estimate leans on the lab alone, while the lab is recent.
        """
        mean = self.ensemble.mean(expected)
        claimed = promised + self.ensemble.mean([(own - mean) * (own - mean) for own in expected])
        if blind < _NEGLIGIBLE * promised or not self.results:
            return mean, claimed, blind
        plain = self._plain_variance * max(1.0, (clock - self._newest) / self._interval / 2)
        leaning = blind**2 / (blind**2 + plain**2)
        return mean + leaning * (expected[-1] - mean), claimed, min(blind, plain)

    def _hindsight(self, row: Floats, sample: LateSample) -> float:
        """The estimate for that row, given the results that have come since."""
        then, drawn = self.layout.moment(row), self._clock - sample.age_steps
        expected = self._expected(row.copy(), drawn, then.batch)[0]
        return self._blended(expected, then.promised, then.blind, self._clock)[0]

    def _variance(self, row: Floats) -> float:
        """Of a result about what was published for its sample."""
        then = self.layout.moment(row)
        return self.band.ratio * then.claimed + then.added + self._lab.variance

    def _score(self, row: Floats, sample: LateSample, *, jumps: bool) -> None:
        then, errors = self.layout.moment(row), row[self.layout.expected] - sample.value
        error, other = then.published - sample.value, then.added + self._lab.variance
        if then.blind <= self._plain_variance:  # else it is the inputs that would be judged
            self.ensemble.observe(errors, min(self._variance(row), then.promised + other))
        change = errors.item(-1) ** 2 - self._plain_variance
        self._plain_variance += change / self._settings.lab_memory
        if jumps:  # to the lab, so this error says little of the next
            self.distrust()
            return
        self.band.observe(error, then.claimed, other)
        # Samples that are at the lab together err together, so only one of them is evidence.
        if self._clock - sample.age_steps >= self._judged_at - 0.5:
            self._refit.observe(error, errors.item(-1), then.promised + other)
            self._judged_at = self._clock

    def _move_to(self, drawn: float, then: Moment) -> float:
        """Take a sample as the newest, if it is. Returns the intervals by which it is newer."""
        ahead = drawn - self._newest
        if ahead <= 0:
            return ahead / self._interval
        if self._learns_interval and self.results <= 1:
            self._interval = max(ahead, 1.0)
        elif self._learns_interval:  # a holiday of the lab's is not its usual interval
            change = min(max(ahead, 1.0), 10 * self._interval) - self._interval
            self._interval += change / min(self.results, self._settings.lab_memory)
        self._newest, self._newest_watched, self._newest_batch = drawn, then.watched, then.batch
        return ahead / self._interval

    def _learned(self) -> Snapshot:
        """All that results change, but for the candidates."""
        return nest(
            own=self._LEARNED.take(self),
            blend=self.ensemble.snapshot(),
            band=self.band.snapshot(),
            worth=self._refit.snapshot(),
        )

    def _recollect(self, snapshot: Snapshot) -> None:
        self._LEARNED.put(self, part(snapshot, "own"))
        self.ensemble.restore(part(snapshot, "blend"))
        self.band.restore(part(snapshot, "band"))
        self._refit.restore(part(snapshot, "worth"))

    def snapshot(self) -> Snapshot:
        own = nest(own=self._CLOCKS.take(self), history=self._ring.snapshot())
        return {**own, **self._learned(), **self._journal.snapshot(self.candidates)}

    def restore(self, snapshot: Snapshot) -> None:
        self._CLOCKS.put(self, part(snapshot, "own"))
        self._ring.restore(part(snapshot, "history"))
        self._journal.restore(snapshot, self.candidates)
        self._recollect(snapshot)
