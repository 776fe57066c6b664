"""From residuals to a verdict: score them, hold an episode, find a suspect, vote on the fault."""

from bisect import bisect
from collections.abc import Mapping
from typing import Literal, Protocol

import numpy as np

from firmware_py.core.alarms import PRIORITIES, Alarm, Notice
from firmware_py.core.arrays import Floats, some
from firmware_py.core.estimator import Estimate, Signals
from firmware_py.core.report import Diagnosis, Verdict
from firmware_py.core.snapshot import Kept, Snapshot, nest, overlay, part
from firmware_py.diagnosis import signatures, wording
from firmware_py.diagnosis.baselines import FEWEST_STEPS, Baselines
from firmware_py.diagnosis.contributions import Contributions
from firmware_py.diagnosis.drift import Drift
from firmware_py.diagnosis.episode import Episode
from firmware_py.diagnosis.isolation import Isolation
from firmware_py.diagnosis.knowledge import (
    CHANGES,
    MIDDLE,
    POINTS,
    SETTLING_STEPS,
    Knowledge,
)
from firmware_py.diagnosis.naming import Explanation, Patterns
from firmware_py.diagnosis.settings import DEFAULTS, Settings
from firmware_py.diagnosis.symptoms import Symptoms
from firmware_py.diagnosis.trend import Trend
from firmware_py.diagnosis.votes import Doubt, Votes
from firmware_py.diagnosis.worsening import Worsening

Method = Literal["patterns", "signatures"]
_MOST_STEPS = 10**9
_NO_INPUTS = np.zeros(0)


class _Part(Protocol):
    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...


class Diagnoser:
    """`tags` gives the site's tag for any reading or input that the model calls otherwise."""

    _KEPT = Kept(
        phase="_phase",
        age="_age",
        score="_score",
        strange="_strange",
        alone="_alone",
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
        _check(knowledge, signals)
        self.knowledge, self._as_printed, self._margin = knowledge, method == "signatures", margin
        self._settings, levels = settings, knowledge.levels
        self._tags = [(tags or {}).get(name, name) for name in knowledge.symptoms]
        self._inputs = [(tags or {}).get(name, name) for name in signals.inputs]
        self._symptoms = Symptoms(knowledge.symptoms, signals)
        self._variables = Symptoms(knowledge.variables, signals)
        self._patterns = [Patterns(knowledge, p, settings) for p in range(len(knowledge.centre))]
        self._baselines = Baselines(knowledge, settings)
        fitted = self._baselines.fitted[0]
        self._isolation = Isolation(knowledge, levels, fitted, settings) if levels else None
        self._views = levels.views if levels else np.zeros(0)
        self._episode = Episode(knowledge.version > 1, settings)
        self._contributions = Contributions(len(knowledge.symptoms), settings)
        twins = knowledge.confusable.reshape(knowledge.shapes()["confusable"]) > 0
        self._votes = Votes(knowledge.faults, twins & (not self._as_printed), settings)
        share, bounds = settings.relearning_share, settings.relearning_steps
        self._usual_learning = int(np.clip(share * knowledge.rows, *bounds))  # steps
        self._drift = Drift(self._baselines.fitted_means)
        self._trend = Trend(self._usual_learning, settings)
        self._worsening = Worsening(self._trend, settings)
        self._parts: dict[str, _Part] = {  # by their keys in a snapshot
            "normals": self._baselines,
            "blame": self._contributions,
            "drift": self._drift,
            "trend": self._trend,
            "worsening": self._worsening,
        }
        if self._isolation:
            self._parts["instruments"] = self._isolation
        self._phase = self._age = 0  # the age is in steps since the phase began, or since a gap
        self._score = 0.0
        self._strange = np.zeros(len(self._views), dtype=bool)  # the views out of their range
        self._alone = False  # whether one tag alone was off, at the last abnormal step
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
    def _troubled(self) -> bool:
        """Whether the plant itself has an alarm."""
        votes, standing = self._votes, self._episode.standing or self._worsening.standing
        return standing or bool(votes.doubt) or votes.any_named

    @property
    def _any_isolated(self) -> bool:
        return self._isolation is not None and some(self._isolation.isolated)

    def relearn(self, steps: int | None = None) -> tuple[str, str | None]:
        """Take the next steps as normal too. Gives an answer and a warning. Raises ValueError."""
        if self.learning:
            raise ValueError("it is learning already; revert stops that")
        steps = self._usual_learning if steps is None else steps
        if not FEWEST_STEPS <= steps <= _MOST_STEPS:
            raise ValueError(
                f"learning takes from {FEWEST_STEPS} to {_MOST_STEPS:,} of the asset's periods"
            )
        self._worsening.begin()
        answer = wording.relearning(self._worsening.standing, self._shown())
        self._drift.part_from(self._baselines.fitted_means)
        self._baselines.begin(steps)
        self._clear_verdict()
        return answer

    def revert(self) -> None:
        """Stop learning, or else forget the normal that was learned last. Raises ValueError."""
        self._baselines.revert()
        self._worsening.forget()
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
            self._phase, self._age = phase, 0
            self._baselines.start_afresh()
            self._drift.means.fill(0.0)
            self._votes.begin(phase)
        self._age += 1
        residuals = self._residuals(readings, predicted, estimate, inputs)
        if not some(np.isfinite(residuals)):
            return
        viewed = self._views @ inputs if len(self._views) else _NO_INPUTS
        if self.learning:
            self._follow_drift(residuals, None)
            self._learn(residuals, viewed)
        else:
            scores = self._baselines.observe(phase, residuals)
            self._score = float(scores.max()) / self._margin
            signature = self._signature(readings, predicted, estimate) if self._as_printed else None
            excused = self._is_unfamiliar(viewed)
            self._episode.observe(0.0 if excused else self._score)
            self._follow_drift(residuals, scores)
            if self._baselines.count and not excused:
                self._worsening.observe(self._baselines.active, self._baselines.count)
            self._weigh(self._score > 1 and not excused, signature)
        self._publish()

    def _residuals(
        self, readings: Floats, predicted: Floats, estimate: Estimate, inputs: Floats
    ) -> Floats:
        settled = self._age > SETTLING_STEPS
        if self._isolation:
            baseline = self._baselines.in_use(self._phase)[0]
            residuals = self._isolation.residuals(readings, predicted, inputs, baseline, settled)
            self._expected = self._isolation.expected
        else:
            residuals, self._expected = self._symptoms(readings, predicted, estimate)[:1], predicted
        if not settled:
            residuals[CHANGES] = np.nan
        return residuals

    def _follow_drift(self, residuals: Floats, scores: Floats | None) -> None:
        """`scores` (K, H) are against the baseline in use; there are none while it learns."""
        drift, isolated = self._drift, self._any_isolated
        drift.apart = self.learning or isolated or self._baselines.count > 0
        if drift.apart or scores is None:
            if self._isolation and self._isolation.unisolated is not None:
                residuals = np.vstack([residuals[:1], self._isolation.unisolated[1:]])
            scores = drift.observe(self._baselines.fitted[self._phase], residuals)
            drift.value = float(scores.max()) / self._margin
        else:
            drift.value = self._score
        level = max(scores[:, MIDDLE].tolist()) / self._margin
        self._trend.observe(level, self.learning or isolated or self._troubled)

    def _learn(self, residuals: Floats, viewed: Floats) -> None:
        baselines, earlier = self._baselines, self._baselines.count
        self._score = 0.0
        self._worsening.observe_learning()
        baselines.learn(self._phase, residuals, viewed)
        if not self.learning:
            self._worsening.finish(earlier)
            moves = (*baselines.latest_move(), self._drift.value, self._worsening.standing)
            self._notices.append(wording.relearned(self._tags, *moves))

    def _publish(self) -> None:
        """Neither setting a tag aside nor a relearn may make a failing plant's score look well."""
        baseline, means = self._baselines.in_use(self._phase)
        isolated = self._any_isolated
        if isolated:
            whole = self._drift.from_nearest(self._baselines.every(self._phase))
            self._score = max(self._score, whole / self._margin)
        if self._worsening.standing:
            self._score = max(self._score, self._drift.value)
            if not self._episode.standing:
                baseline, means = self._baselines.fitted[self._phase], self._drift.means
                self._contributions.observe(baseline, means)
        alarmed = isolated or self._troubled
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

    def _is_unfamiliar(self, viewed: Floats) -> bool:
        """Whether an input is outside what was learned, where nothing is known of the plant.

        That does not excuse an episode that was well under way before.
        """
        if not len(self._strange) or self._episode.steps > self._settings.under_way_steps:
            return False
        low, high = self._baselines.familiar
        were_strange, self._strange = self._strange, (viewed < low) | (viewed > high)
        if some(were_strange) and not some(self._strange):
            self._baselines.start_afresh()
            self._age, self._score = 0, 0.0
        return some(self._strange)

    def _weigh(self, beyond: bool, signature: Floats | None) -> None:
        """Find this step's suspect, and cast its ballot."""
        votes, alone, found = self._votes, None, None
        if beyond:
            alone = self._contributions.observe(*self._baselines.in_use(self._phase))
            self._alone = alone is not None
        elif not self._troubled:
            self._contributions.forget()
        if self.knowledge.faults and (self._episode.standing or votes.open):
            found = self._explain(signature) if beyond and self._episode.standing else None
            votes.cast(found, self._phase, self._score)
        if self._isolation and self._episode.standing:
            a_fault_fits = (found and some(found.chances)) or votes.any_named
            is_new = self._episode.steps < self._settings.jump_steps
            if self._isolation.suspect(alone if is_new and not a_fault_fits else None):
                self._drift.part_from(self._baselines.fitted_means)
                self._baselines.start_afresh()  # the evidence so far was that tag's doing
                self._close_episode()

    def _explain(self, signature: Floats | None) -> Explanation:
        if signature is not None:
            chances = signatures.suspects(signature, self.knowledge.incidence)
            return Explanation(chances, 0 * chances)
        # A fault moves the plant from whichever normal it is at, as it did from the fitted one.
        means = self._baselines.in_use(self._phase)[1]
        features = self._baselines.fitted[self._phase].features(means)[:POINTS]
        return self._patterns[self._phase].explain(features.ravel())

    def _close_episode(self) -> None:
        for evidence in (self._episode, self._contributions, self._votes):
            evidence.forget()
        self._alone = False

    def _clear_verdict(self) -> None:
        self._close_episode()
        self._score, self._strange[:] = 0.0, False
        if self._isolation:
            self._isolation.reinstate()

    def diagnosis(self) -> Diagnosis:
        verdict, suspect = self._verdict(), None
        ranked = [] if verdict in ("healthy", "unfamiliar") else self._contributions.ranked()
        if verdict == "instrument":
            ranked = [(tag, apart / sd) for tag, apart, sd in self._isolated()]
        if ranked:
            suspect = self._tags[ranked[0][0]]
        elif verdict == "unfamiliar":
            suspect = self._inputs[int(np.abs(self._views[self._strange.argmax()]).argmax())]
        return Diagnosis(
            verdict,
            self._score,
            () if verdict == "healthy" else self._votes.candidates(self._phase),
            {self.knowledge.symptoms[tag]: sd for tag, sd in ranked},
            suspect,
            self._expected,
            drift=self._drift.value,
            trend=self._trend.direction,
            learning_steps=self._baselines.steps_left,
        )

    def _verdict(self) -> Verdict:
        if self._votes.any_named:
            return "named"
        if self._votes.doubt:
            return "unknown" if self._votes.doubt == Doubt.UNKNOWN else "one_of"
        if self._episode.standing or self._worsening.standing:
            return "abnormal"
        if self.learning:
            return "learning"
        if self._any_isolated:
            return "instrument"
        return "unfamiliar" if some(self._strange) else "healthy"

    def _isolated(self) -> list[tuple[int, float, float]]:
        """Each isolated tag, the worst first: how far it is from the rest, and the sd of that."""
        if not (own := self._isolation) or not some(own.isolated):
            return []
        apart, tags = np.nan_to_num(own.apart), own.isolated.nonzero()[0].tolist()
        found = [(tag, float(apart[tag]), float(own.sd[tag])) for tag in tags]
        return sorted(found, key=lambda entry: -abs(entry[1] / entry[2]))

    def _shown(self) -> str:
        return wording.shown_by([(self._tags[i], sd) for i, sd in self._contributions.ranked()])

    def alarms(self) -> list[Alarm]:
        """Their priority rises with the score, and does not fall while they stand."""
        if not (self._troubled or self._any_isolated):
            return []
        priority = PRIORITIES[bisect(self._settings.priority_scores, self._worst)]
        return [Alarm(a.source, a.reason, a.detail, priority) for a in self._alarms()]

    def _alarms(self) -> list[Alarm]:
        alarms = [wording.isolated(self._tags[tag], apart) for tag, apart, _ in self._isolated()]
        shown, votes, rivals = self._shown(), self._votes, []
        if self._episode.standing:
            alarms.append(wording.abnormal(shown, self._alone))
        if self._worsening.standing:
            alarms.append(wording.worsening(self._drift.value, shown))
        for candidate in votes.candidates(self._phase):
            if votes.named[self.knowledge.faults.index(candidate.fault)]:
                alarms.append(wording.named(candidate, shown))
            else:
                rivals.append(candidate)
        if votes.doubt == Doubt.ONE_OF:
            alarms.append(wording.one_of(rivals, shown))
        elif votes.doubt == Doubt.UNKNOWN:
            alarms.append(wording.unknown(shown))
        return alarms

    def learned(self) -> Snapshot:
        """The part of a snapshot that an operator asked for, which no reset may lose."""
        own = self._baselines.snapshot()
        return nest(
            normals={key: own[key] for key in own if not key.endswith("means")},
            worsening=self._worsening.snapshot(),
            trend=self._trend.snapshot(),
        )

    def snapshot(self) -> Snapshot:
        """The keys of the first release have no prefix, and its `means` were of changes alone."""
        parts = nest(**{name: own.snapshot() for name, own in self._parts.items()})
        own = {**self._KEPT.take(self), "means": self._baselines.fitted_means[CHANGES].copy()}
        return {**own, **self._episode.snapshot(), **self._votes.snapshot(), **parts}

    def restore(self, snapshot: Snapshot) -> None:
        snapshot = overlay(snapshot, self.snapshot())
        self._KEPT.put(self, snapshot)
        self._episode.restore(snapshot)
        self._votes.restore(snapshot)
        for name, own in self._parts.items():
            own.restore(part(snapshot, name))
        self._baselines.fitted_means[CHANGES] = snapshot["means"]
        for which in range(1, self._baselines.count + 1):
            self._worsening.adopt(which, self._baselines.distance_of(which) / self._margin)


def _check(knowledge: Knowledge, signals: Signals) -> None:
    knowledge.check()
    if knowledge.phases and knowledge.phases != signals.modes:
        raise ValueError(f"it was learned for the phases {', '.join(knowledge.phases)}")
    if knowledge.levels:
        if knowledge.symptoms != signals.readings:
            raise ValueError("it was learned for other readings; fit both files at once")
        knowledge.levels.check(len(signals.readings), len(signals.inputs))
