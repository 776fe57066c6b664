"""One step of a diagnosis, from the readings to the score, and the state that it keeps.

`Isolation` makes the residuals, `Distances` and `BatchJudge` score them, `FaultEvidence` gathers
what the abnormal steps show, and `DiagnosisReporter` puts that into a verdict and alarms.
"""

import math
from collections.abc import Mapping
from typing import Literal, Protocol

import numpy as np

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.arrays import Floats, some
from firmware_py.core.estimator import Estimate, Signals
from firmware_py.core.report import Diagnosis
from firmware_py.core.snapshot import Kept, Snapshot, nest, overlay, part
from firmware_py.diagnosis import signatures, wording
from firmware_py.diagnosis.batches import BatchJudge
from firmware_py.diagnosis.contributions import strongest
from firmware_py.diagnosis.distances import Distances
from firmware_py.diagnosis.evidence import FaultEvidence
from firmware_py.diagnosis.isolation import Isolation
from firmware_py.diagnosis.knowledge import CHANGES, RELATIONS, SETTLING_STEPS, Knowledge
from firmware_py.diagnosis.predictor import Conditions
from firmware_py.diagnosis.reporter import DiagnosisReporter
from firmware_py.diagnosis.settings import DEFAULTS, Settings
from firmware_py.diagnosis.symptoms import Symptoms
from firmware_py.diagnosis.trajectories import UNKNOWN_PHASE, Moment

Method = Literal["patterns", "signatures"]
_NO_INPUTS = np.zeros(0)
_NOBODY = -1


class _Part(Protocol):
    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...


class Diagnoser:
    """`tags` gives the site's tag for any reading or input that the model calls otherwise."""

    _KEPT = Kept(
        phase="_phase",
        age="_age",
        score="_score",
        unfamiliar="_unfamiliar",
        worst="_worst",
    )

    def __init__(
        self,
        knowledge: Knowledge,
        signals: Signals,
        method: Method = "patterns",
        margin: float = 1.0,
        tags: Mapping[str, str] | None = None,
        settings: Settings = DEFAULTS,
    ) -> None:
        knowledge.check_for(signals)
        self.knowledge, self._as_printed, self._margin = knowledge, method == "signatures", margin
        self._settings, levels = settings, knowledge.levels
        self._tags = [(tags or {}).get(name, name) for name in knowledge.symptoms]
        inputs = (levels and levels.inputs) or signals.inputs
        self._inputs = [(tags or {}).get(name, name) for name in (*inputs, *signals.inputs[-1:])]
        self._symptoms = Symptoms(knowledge.symptoms, signals)
        self._variables = Symptoms(knowledge.variables, signals)
        self._distances = distances = Distances(knowledge, margin, settings)
        self._baselines, self._coverage = distances.baselines, distances.coverage
        self._drift, self._worsening = distances.drift, distances.worsening
        fitted = self._baselines.fitted[0]
        self._isolation = Isolation(knowledge, levels, fitted, settings) if levels else None
        self._batches = None
        if knowledge.visits:
            self._batches = BatchJudge(knowledge.visits, len(self._tags), margin, settings)
        self._evidence = evidence = FaultEvidence(
            knowledge, distances, self._isolation, self._batches, self._as_printed, settings
        )
        self._episode, self._contributions = evidence.episode, evidence.contributions
        self._reporter = DiagnosisReporter(knowledge.symptoms, self._tags, evidence, settings)
        self._parts: dict[str, _Part] = {  # by their keys in a snapshot
            "normals": self._baselines,
            "blame": self._contributions,
            "drift": self._drift,
            "trend": distances.trend,
            "worsening": self._worsening,
        }
        optional = {
            "instruments": self._isolation,
            "coverage": self._coverage,
            "batches": self._batches,
        }
        self._parts |= {name: own for name, own in optional.items() if own}
        self._phase = self._age = 0  # the age is in steps since the phase began, or since a gap
        self._score = 0.0
        self._unfamiliar = _NOBODY  # of `_inputs`, the one that is outside what was learned
        self._worst = 0.0  # score, of the alarms that stand
        self._expected: Floats | None = None
        self._notices: list[Notice] = []

    @property
    def learning(self) -> bool:
        return self._baselines.steps_left > 0

    @property
    def stand_ins(self) -> Floats | None:
        """Estimates of the last step's readings that were not believed, with NaN for the rest."""
        return self._isolation.stand_ins if self._isolation else None

    @property
    def grain(self) -> Floats | None:
        """What each reading is rounded to, if more coarsely than in health, and else 0."""
        return self._isolation.grain if self._isolation else None

    @property
    def batch_score(self) -> float:
        """Of the last batch or phase that ended. NaN if none was seen whole."""
        return self._batches.last_score if self._batches else math.nan

    def relearn(self, steps: int | None = None) -> tuple[str, str | None]:
        """Take the next steps as normal too. Gives an answer and a warning. Raises ValueError."""
        alarmed = self._evidence.alarmed
        self._distances.relearn(steps, alarmed)
        warning = self._reporter.relearn_warning(alarmed)
        self._clear_verdict()
        return wording.RELEARNING, warning

    def revert(self) -> None:
        """Stop learning, or else forget the normal that was learned last. Raises ValueError."""
        self._distances.revert()
        self._clear_verdict()

    def notices(self) -> list[Notice]:
        """What has happened since the last call."""
        notices, self._notices = self._notices, []
        return notices

    def observe(
        self,
        readings: Floats,
        predicted: Floats,
        estimate: Estimate,
        steps: int,
        inputs: Floats = _NO_INPUTS,
    ) -> None:
        """`readings` has NaN for those that the sensor tests put out."""
        self._notices.clear()  # they would pile up for a caller that never asks
        phase = (estimate.mode or 0) if self.knowledge.phases else 0
        if phase != self._phase or steps > SETTLING_STEPS:
            self._start_afresh(phase, steps)
        self._age += 1
        conditions = estimate if isinstance(estimate, Conditions) else None
        if conditions and conditions.moment and not self._follow_batch(conditions.moment, steps):
            return
        inputs = conditions.inputs if conditions else inputs
        residuals = self._residuals(readings, predicted, estimate, inputs, conditions)
        if math.isnan(residuals.item(-1)) and not some(np.isfinite(residuals)):
            return
        excused = self._check_inputs(inputs)
        scores = None if self.learning else self._distances.score(phase, residuals)
        self._score = by_rows = scores.worst / self._margin if scores else 0.0
        if scores and self._batches:
            baseline = self._baselines.in_use(phase)[0]
            self._batches.observe(self._baselines.departures[RELATIONS], baseline)
            self._score = max(by_rows, self._batches.score)
        signature = None
        if scores and self._as_printed:
            signature = self._signature(readings, predicted, estimate)
            by_rows = self._score
        if scores:
            self._episode.observe(0.0 if excused else self._score)
        unisolated = self._isolation.unisolated if self._isolation else None
        troubled = not scores or self._evidence.alarmed
        self._distances.follow(phase, residuals, unisolated, scores, self._score, troubled)
        if not scores:
            self._learn(residuals)
        else:
            if not excused:
                self._distances.watch()
            beyond, settled = self._score > 1 and not excused, self._age > SETTLING_STEPS
            self._evidence.weigh(phase, self._score, beyond, by_rows > 1, settled, signature)
        self._publish()

    def _start_afresh(self, phase: int, steps: int) -> None:
        self._phase, self._age = phase, 0
        self._distances.start_afresh()
        self._evidence.votes.begin(phase)
        if steps > SETTLING_STEPS:
            self._contributions.start_afresh()
        if self.knowledge.version > 2:
            self._episode.skip(steps)

    def _follow_batch(self, moment: Moment, steps: int) -> bool:
        """Tell of a visit that has ended. Returns whether this moment's phase was ever learned."""
        if self._batches:
            visit = self._batches.advance(moment, steps, self._baselines.in_use(self._phase)[0])
            if visit and visit.score > 1:
                ranked = (
                    [] if visit.deviations is None else strongest(visit.deviations, self._settings)
                )
                self._notices.append(wording.abnormal_visit(visit, self._reporter.shown(ranked)))
            if self.learning:
                self._batches.give_up()
        if moment.phase != UNKNOWN_PHASE:
            self._age = 0 if moment.matched else self._age  # it was predicted for another moment
            return True
        self._unfamiliar, self._age, self._expected = len(self._inputs) - 1, 0, None
        return False

    def _residuals(
        self,
        readings: Floats,
        predicted: Floats,
        estimate: Estimate,
        inputs: Floats,
        conditions: Conditions | None,
    ) -> Floats:
        settled = self._age > SETTLING_STEPS
        if own := self._isolation:
            baseline = self._baselines.in_use(self._phase)[0]
            residuals = own.residuals(readings, predicted, inputs, baseline, settled, conditions)
            self._expected = own.expected
        else:
            residuals, self._expected = self._symptoms(readings, predicted, estimate)[:1], predicted
        if not settled:
            residuals[CHANGES] = np.nan
            if own and own.unisolated is not None:
                own.unisolated[CHANGES] = np.nan
        return residuals

    def _check_inputs(self, inputs: Floats) -> bool:
        """Returns whether the step is excused, as it is outside the range of a version 2 file."""
        was_unfamiliar, self._unfamiliar = self._unfamiliar != _NOBODY, _NOBODY
        if not (coverage := self._coverage):
            return False
        under_way = self._episode.steps > self._settings.under_way_steps
        coverage.observe(inputs, self._baselines.relearned, under_way)
        if coverage.needs_refit():
            self._notices.append(
                wording.refit_advised(self._inputs[coverage.rarest], coverage.share)
            )
        if under_way or self.learning:
            return False
        if coverage.unfamiliar:
            self._unfamiliar = coverage.rarest
        elif was_unfamiliar and not coverage.gradual:
            self._baselines.start_afresh()
            self._age = 0
        return coverage.unfamiliar and not coverage.gradual

    def _learn(self, residuals: Floats) -> None:
        self._distances.learn(self._phase, residuals)
        if not self.learning:
            moves = (*self._baselines.latest_move(), self._drift.value)
            self._notices.append(wording.relearned(self._tags, *moves, self._worsening.standing))

    def _publish(self) -> None:
        """Neither setting a tag aside nor a relearn may make a failing plant's score look well."""
        baseline, means = self._baselines.in_use(self._phase)
        if self._evidence.any_isolated:
            self._score = max(self._score, self._distances.with_every_tag(self._phase))
        if self._worsening.standing:
            self._score = max(self._score, self._drift.value)
            if not self._episode.standing:
                baseline, means = self._baselines.fitted[self._phase], self._drift.means
                self._contributions.observe(baseline, means)
        alarmed = self._evidence.alarmed
        self._worst = max(self._worst, self._score) if alarmed else 0.0
        if self._isolation:
            if self._score < self._settings.calm_score and not alarmed:
                self._isolation.forget_faulty()
            elif self._age % self._settings.reconstruct_every == 0 or self._episode.steps < 2:
                self._isolation.find_faulty(baseline, means)

    def _signature(self, readings: Floats, predicted: Floats, estimate: Estimate) -> Floats:
        """The paper's, whose score replaces ours unless a relearned normal gives a lower one."""
        known = self.knowledge
        residuals, expected = self._variables(readings, predicted, estimate)
        residuals, expected = residuals - known.offsets, expected + known.offsets
        thresholds = signatures.thresholds_at(known, self._phase, self._age)
        score = float(np.nanmax(np.abs(residuals) / thresholds, initial=0)) / self._margin
        self._score = min(score, self._score) if self._baselines.count else score
        return signatures.signature(residuals, expected, thresholds)

    def _clear_verdict(self) -> None:
        self._evidence.close()
        self._score, self._unfamiliar = 0.0, _NOBODY
        if self._isolation:
            self._isolation.reinstate()

    def diagnosis(self) -> Diagnosis:
        rare = None if self._unfamiliar == _NOBODY else self._inputs[self._unfamiliar]
        return self._reporter.diagnosis(self._phase, self._score, self._expected, rare)

    def alarms(self) -> list[Alarm]:
        """Their priority rises with the score, and does not fall while they stand."""
        return self._reporter.alarms(self._phase, self._worst) if self._evidence.alarmed else []

    def learned(self) -> Snapshot:
        """The part of a snapshot that an operator asked for, which no reset may lose."""
        own = self._baselines.snapshot()
        return nest(
            normals={key: own[key] for key in own if not key.endswith("means")},
            worsening=self._worsening.snapshot(),
            trend=self._distances.trend.snapshot(),
        )

    def snapshot(self) -> Snapshot:
        """The keys of the first release have no prefix, and its `means` were of changes alone."""
        parts = nest(**{name: own.snapshot() for name, own in self._parts.items()})
        own = {**self._KEPT.take(self), "means": self._baselines.fitted_means[CHANGES].copy()}
        return {**own, **self._evidence.snapshot(), **parts}

    def restore(self, snapshot: Snapshot) -> None:
        snapshot = overlay(snapshot, self.snapshot())
        self._KEPT.put(self, snapshot)
        self._evidence.restore(snapshot)
        for name, own in self._parts.items():
            own.restore(part(snapshot, name))
        self._baselines.fitted_means[CHANGES] = snapshot["means"]
        self._distances.resume()
