"""The baseline that was fitted, those that an operator has had learned since, and the learning.

The plant is healthy if any of them accepts it, so nothing that was known is lost. A learned one is
the fitted one moved to a new centre, and widened along the few directions in which the plant then
varied more than the fit allows. It is never narrower: some days show less than a fit's log.

Learning keeps a mean and second moments, and no rows. Each phase of a batch has its own.
"""

from dataclasses import replace

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis.baseline import Baseline, Scores
from firmware_py.diagnosis.coverage import Discount
from firmware_py.diagnosis.knowledge import HORIZONS, RELATIONS, Knowledge, with_leeway
from firmware_py.diagnosis.settings import DEFAULTS, Settings

MOST_LEARNED = 6  # past this the oldest is forgotten
FEWEST_STEPS = 30
_AXES = 6
PACE = 1 / HORIZONS[:, None]


class Baselines:
    _KEPT = Kept(
        count="count",
        active="active",
        means="_means",
        centres="_centres",
        axes="_axes",
        familiar="_familiar",
        steps_left="steps_left",
        seen="_seen",
        new_centre="_new_centre",
        new_means="_new_means",
        new_moments="_new_moments",
        new_familiar="_new_familiar",
    )

    def __init__(self, knowledge: Knowledge, settings: Settings = DEFAULTS) -> None:
        self._settings = settings
        self.fitted = [Baseline.fitted(knowledge, phase) for phase in range(len(knowledge.centre))]
        phases, (kinds, horizons, size, _) = len(self.fitted), self.fitted[0].whitening.shape
        ranges = knowledge.levels.familiar.reshape(2, -1) if knowledge.levels else np.zeros((2, 0))
        self.count = self.active = 0  # of learned normals; the one in use, with 0 for the fitted
        # The first of each is the fitted normal's, and the learned ones follow, oldest first.
        self._means = np.zeros((1 + MOST_LEARNED, kinds, horizons, size))
        self._familiar = np.repeat(ranges[None], 1 + MOST_LEARNED, axis=0)
        self._centres = np.zeros((MOST_LEARNED, phases, kinds, size))
        self._axes = np.zeros((MOST_LEARNED, phases, kinds, horizons, min(_AXES, size), size))

        self.steps_left = 0  # of learning
        self._seen = np.zeros(phases, dtype=np.int64)
        self._new_centre = np.zeros((phases, kinds, size))
        self._new_means = np.zeros((kinds, horizons, size))
        self._new_moments = np.zeros((phases, kinds, horizons, size, size))  # of features
        self._new_familiar = ranges.copy()
        self.departures = np.zeros((kinds, size))  # of the last step, from the baseline in use
        self._assemble()

    @property
    def fitted_means(self) -> Floats:
        """The running means (K, H, N) about the fitted normal. It may be written to."""
        means: Floats = self._means[0]
        return means

    def in_use(self, phase: int) -> tuple[Baseline, Floats]:
        """The baseline that the plant was last nearest to, and the running means about it."""
        return self._all[self.active][phase], self._means[self.active]

    def every(self, phase: int) -> list[Baseline]:
        """The fitted one, and then the learned ones, oldest first."""
        return [baselines[phase] for baselines in self._all]

    def distance_of(self, which: int) -> float:
        """The score that the centre of a learned baseline has against the fitted one."""
        shifts = np.repeat(self._centres[which - 1][:, :, None], len(HORIZONS), axis=2)
        pairs = zip(self.fitted, shifts, strict=True)
        return max(fitted.scores(shift).middle for fitted, shift in pairs)

    def latest_move(self) -> tuple[Floats, Floats]:
        """How far the latest learning moved the symptoms, in its longest phase; their precision."""
        phase = int(self._seen.argmax())
        kind = min(RELATIONS, self._centres.shape[2] - 1)
        return self._centres[self.count - 1, phase, kind], self.fitted[phase].precision[kind]

    def start_afresh(self) -> None:
        self._means[:] = self._new_means[:] = 0.0

    def observe(self, phase: int, residuals: Floats, discount: Discount | None = None) -> Scores:
        """Take in one step's residuals (K, N), and give the scores of the nearest baseline."""
        found = []
        for which, baselines in enumerate(self._all):
            departures, means = baselines[phase].departures(residuals, discount), self._means[which]
            means += PACE * (departures[:, None] - means)
            found.append((baselines[phase].scores(means), departures))
        if self.count:
            self._choose([scores for scores, _ in found])
        scores, self.departures = found[self.active]
        return scores

    def _choose(self, scores: list[Scores]) -> None:
        self.active = min(range(len(scores)), key=lambda which: scores[which].worst)
        # A stay at one normal is no evidence against another, to which the plant may go next.
        if scores[self.active].latest <= 1:
            self._means[[which for which, own in enumerate(scores) if own.latest > 1]] = 0.0

    def begin(self, steps: int) -> None:
        self.steps_left = steps
        self._seen[:] = self._new_centre[:] = self._new_moments[:] = 0
        self._new_familiar[:] = np.nan
        self.start_afresh()

    def learn(self, phase: int, residuals: Floats, viewed: Floats) -> None:
        """Take one step's residuals as normal. After the last step they are a normal in use.

        `viewed` is the step's inputs, as `Levels.views` has them.
        """
        fitted, centre = self.fitted[phase], self._new_centre[phase]
        moments, seen = self._new_moments[phase], int(self._seen[phase])
        departures = fitted.departures(residuals - centre)
        lengths = ((departures[:, None] @ fitted.whitening[:, 0]) ** 2).sum(axis=(1, 2))
        if np.isfinite(lengths).all():
            if seen >= FEWEST_STEPS:
                usual = np.trace(moments[:, 0], axis1=1, axis2=2) / seen + departures.shape[1]
                excess = np.sqrt(lengths / usual) / self._settings.outlier_length
                departures /= np.maximum(excess, 1.0)[:, None]
            self._seen[phase] += 1
            centre += departures / (seen + 1)
            self._new_means += PACE * (departures[:, None] * seen / (seen + 1) - self._new_means)
            features = fitted.features(self._new_means)
            moments += features[..., None] * features[..., None, :]
        low, high = self._new_familiar
        self._new_familiar = np.array([np.fmin(low, viewed), np.fmax(high, viewed)])
        self.steps_left -= 1
        if not self.steps_left:
            self._keep_new()

    def revert(self) -> None:
        """Give up the learning, or else the latest normal. Raises ValueError if there is none."""
        if self.steps_left:
            self.steps_left = 0
        elif self.count:
            self.count, self.active = self.count - 1, 0
            self._assemble()
        else:
            raise ValueError("nothing has been relearned, so there is nothing to revert")
        self.start_afresh()

    def _keep_new(self) -> None:
        if self.count == MOST_LEARNED:
            self._centres[:-1], self._axes[:-1] = self._centres[1:], self._axes[1:]
            self._familiar[1:-1] = self._familiar[2:]
            self.count -= 1
        self._centres[self.count] = self._axes[self.count] = 0.0
        for phase in np.flatnonzero(self._seen >= min(FEWEST_STEPS, max(self._seen.max(), 1))):
            self._centres[self.count, phase] = self._new_centre[phase]
            self._axes[self.count, phase] = self._widening(int(phase))
        self.count = self.active = self.count + 1
        self._familiar[self.count] = with_leeway(self._new_familiar)
        self._assemble()

    def _widening(self, phase: int) -> Floats:
        """Axes A, such that the features f - f A' A have at most unit variance along them."""
        moved = self.fitted[phase].features(self._settings.creep * self._new_centre[phase][:, None])
        covariance = self._settings.unseen_variance * self._new_moments[phase] / self._seen[phase]
        variances, vectors = np.linalg.eigh(covariance + moved[..., None] * moved[..., None, :])
        shrinking = 1 - np.maximum(variances[..., None, -_AXES:], 1.0) ** -0.5
        axes: Floats = (vectors[..., -_AXES:] * np.sqrt(shrinking)).swapaxes(-1, -2)
        return axes

    def _assemble(self) -> None:
        """Work out what follows from the state that is kept."""
        self._all = [self.fitted]
        for centres, axes in zip(self._centres[: self.count], self._axes, strict=False):
            self._all.append(list(map(_moved, self.fitted, centres, axes)))
        self.relearned: Floats | None = None  # (2, V): the range of the inputs while it learned
        if self.count:
            lows, highs = self._familiar[1 : self.count + 1].swapaxes(0, 1)
            self.relearned = np.array([np.fmin.reduce(lows), np.fmax.reduce(highs)])

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        self._assemble()


def _moved(fitted: Baseline, shift: Floats, axes: Floats) -> Baseline:
    whitening = fitted.whitening - fitted.whitening @ axes.swapaxes(-1, -2) @ axes
    return replace(fitted, centre=fitted.centre + shift, whitening=whitening)
