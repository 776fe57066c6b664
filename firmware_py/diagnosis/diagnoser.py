"""From residuals to a verdict: score them, hold an episode, blame a tag, and vote on the fault."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from firmware_py.core.alarms import Alarm
from firmware_py.core.arrays import Floats, some
from firmware_py.core.estimator import Estimate, Signals
from firmware_py.core.fault_alarms import FAULT
from firmware_py.core.report import Diagnosis, Verdict
from firmware_py.core.snapshot import Kept, Snapshot, nest, overlay, part
from firmware_py.diagnosis import signatures
from firmware_py.diagnosis.blame import Blame
from firmware_py.diagnosis.episode import Episode
from firmware_py.diagnosis.instruments import Instruments
from firmware_py.diagnosis.knowledge import CHANGES, POINTS, SETTLING_STEPS, Knowledge
from firmware_py.diagnosis.naming import Explanation, Patterns
from firmware_py.diagnosis.normals import FEWEST_STEPS, Normals
from firmware_py.diagnosis.symptoms import Symptoms
from firmware_py.diagnosis.votes import Doubt, Votes

Method = Literal["patterns", "signatures"]
SOURCE = "diagnosis"
_RELEARNING_SHARE = 0.1  # of the fit's rows, unless the operator says how long
_RELEARNING_STEPS = 300, 20_000  # and its bounds
_MOST_STEPS = 10**9
_UNDER_WAY_STEPS = 20
_NO_INPUTS = np.zeros(0)


class Diagnoser:
    """`tags` gives the site's tag for any reading or input that the model calls otherwise."""

    _KEPT = Kept(phase="_phase", age="_age", score="_score", strange="_strange")

    def __init__(
        self,
        knowledge: Knowledge,
        signals: Signals,
        method: Method = "patterns",
        margin: float = 1.0,
        tags: Mapping[str, str] | None = None,
    ) -> None:
        _check(knowledge, signals)
        self.knowledge, self._as_printed, self._margin = knowledge, method == "signatures", margin
        self._tags = [(tags or {}).get(name, name) for name in knowledge.symptoms]
        self._inputs = [(tags or {}).get(name, name) for name in signals.inputs]
        self._symptoms = Symptoms(knowledge.symptoms, signals)
        self._variables = Symptoms(knowledge.variables, signals)
        self._patterns = [Patterns(knowledge, phase) for phase in range(len(knowledge.centre))]
        self._normals, levels = Normals(knowledge), knowledge.levels
        self._instruments = levels and Instruments(knowledge, levels, self._normals.fitted[0])
        self._views = levels.views if levels else np.zeros(0)
        self._episode = Episode(held=knowledge.version > 1)
        self._blame = Blame(len(knowledge.symptoms))
        twins = knowledge.confusable.reshape(knowledge.shapes()["confusable"]) > 0
        self._votes = Votes(knowledge.faults, twins & (not self._as_printed))
        self._phase = self._age = 0  # the age is in steps since the phase began, or since a gap
        self._score = 0.0
        self._strange = np.zeros(len(self._views), dtype=bool)  # the views out of their range
        self._expected: Floats | None = None

    @property
    def learning(self) -> bool:
        return self._normals.steps_left > 0

    @property
    def stand_ins(self) -> Floats | None:
        """Estimates of the last step's readings that were not believed, with NaN for the rest."""
        return self._instruments.stand_ins if self._instruments else None

    @property
    def grain(self) -> Floats | None:
        """What each reading is rounded to, if more coarsely than in health, and else 0."""
        return self._instruments.grain if self._instruments else None

    @property
    def _troubled(self) -> bool:
        """Whether the plant itself has an alarm."""
        return self._episode.standing or bool(self._votes.doubt) or self._votes.any_named

    def relearn(self, steps: int | None = None) -> None:
        """Take the next steps as normal too, and say nothing meanwhile. Raises ValueError."""
        if self.learning:
            raise ValueError("it is learning already; revert stops that")
        if steps is None:
            steps = int(np.clip(_RELEARNING_SHARE * self.knowledge.rows, *_RELEARNING_STEPS))
        if not FEWEST_STEPS <= steps <= _MOST_STEPS:
            raise ValueError(
                f"learning takes from {FEWEST_STEPS} to {_MOST_STEPS:,} of the asset's periods"
            )
        self._normals.begin(steps)
        self._drop_charges()

    def revert(self) -> None:
        """Stop learning, or else forget the normal that was learned last. Raises ValueError."""
        self._normals.revert()
        self._drop_charges()

    def observe(
        self,
        readings: Floats,
        predicted: Floats,
        estimate: Estimate,
        steps: int,
        inputs: Floats = _NO_INPUTS,
    ) -> None:
        """`readings` has NaN for those that the sensor tests put out."""
        phase = (estimate.mode or 0) if self.knowledge.phases else 0
        if phase != self._phase or steps > SETTLING_STEPS:
            self._phase, self._age = phase, 0
            self._normals.start_afresh()
            self._votes.begin(phase)
        self._age += 1
        residuals = self._residuals(readings, predicted, estimate, inputs)
        if not some(np.isfinite(residuals)):
            return
        viewed = self._views @ inputs if len(self._views) else _NO_INPUTS
        if self.learning:
            self._normals.learn(phase, residuals, viewed)
            return
        self._score = float(self._normals.observe(phase, residuals).max()) / self._margin
        signature = self._signature(readings, predicted, estimate) if self._as_printed else None
        excused = self._is_unfamiliar(viewed)
        self._episode.observe(0.0 if excused else self._score)
        self._weigh(self._score > 1 and not excused, signature)

    def _residuals(
        self, readings: Floats, predicted: Floats, estimate: Estimate, inputs: Floats
    ) -> Floats:
        settled = self._age > SETTLING_STEPS
        if self._instruments:
            normal = self._normals.in_use(self._phase)[0]
            residuals = self._instruments.residuals(readings, predicted, inputs, normal, settled)
            self._expected = self._instruments.expected
        else:
            residuals, self._expected = self._symptoms(readings, predicted, estimate)[:1], predicted
        if not settled:
            residuals[CHANGES] = np.nan
        return residuals

    def _signature(self, readings: Floats, predicted: Floats, estimate: Estimate) -> Floats:
        """The paper's, whose score replaces ours unless a relearned normal gives a lower one."""
        known = self.knowledge
        residuals, expected = self._variables(readings, predicted, estimate)
        residuals, expected = residuals - known.offsets, expected + known.offsets
        thresholds = signatures.thresholds_at(known, self._phase, self._age)
        score = float(np.nanmax(np.abs(residuals) / thresholds, initial=0)) / self._margin
        self._score = min(score, self._score) if self._normals.count else score
        return signatures.signature(residuals, expected, thresholds)

    def _is_unfamiliar(self, viewed: Floats) -> bool:
        """Whether an input is outside what was learned, where nothing is known of the plant.

        That does not excuse an episode that was well under way before.
        """
        if not len(self._strange) or self._episode.steps > _UNDER_WAY_STEPS:
            return False
        low, high = self._normals.familiar
        were_strange, self._strange = self._strange, (viewed < low) | (viewed > high)
        if some(were_strange) and not some(self._strange):
            self._normals.start_afresh()
            self._age, self._score = 0, 0.0
        return some(self._strange)

    def _weigh(self, beyond: bool, signature: Floats | None) -> None:
        """Blame a tag for this step, and cast its ballot."""
        votes, alone, found = self._votes, None, None
        if beyond:
            alone = self._blame.observe(*self._normals.in_use(self._phase))
        elif not self._troubled:
            self._blame.forget()
        if self.knowledge.faults and (self._episode.standing or votes.open):
            found = self._explain(signature) if beyond and self._episode.standing else None
            votes.cast(found, self._phase, self._score)
        if self._instruments and self._episode.standing:
            a_fault_fits = (found and some(found.chances)) or votes.any_named
            if self._instruments.accuse(None if a_fault_fits else alone):
                self._normals.start_afresh()  # the evidence so far was that tag's doing
                self._close_episode()

    def _explain(self, signature: Floats | None) -> Explanation:
        if signature is not None:
            chances = signatures.suspects(signature, self.knowledge.incidence)
            return Explanation(chances, 0 * chances)
        # A fault moves the plant from whichever normal it is at, as it did from the fitted one.
        means = self._normals.in_use(self._phase)[1]
        features = self._normals.fitted[self._phase].features(means)[:POINTS]
        return self._patterns[self._phase].explain(features.ravel())

    def _close_episode(self) -> None:
        for each in (self._episode, self._blame, self._votes):
            each.forget()

    def _drop_charges(self) -> None:
        self._close_episode()
        self._score, self._strange[:] = 0.0, False
        if self._instruments:
            self._instruments.pardon()

    def diagnosis(self) -> Diagnosis:
        verdict = self._verdict()
        if verdict in ("healthy", "learning"):
            return Diagnosis(verdict, self._score, expected=self._expected)
        ranked = self._blame.ranked()
        if verdict == "instrument":
            ranked = [(tag, apart / sd) for tag, apart, sd in self._guilty()]
        evidence = {self.knowledge.symptoms[tag]: sd for tag, sd in ranked}
        suspect = self._tags[ranked[0][0]] if ranked else None
        if verdict == "unfamiliar":
            view = self._views[self._strange.argmax()]
            evidence, suspect = {}, self._inputs[int(np.abs(view).argmax())]
        candidates = self._votes.candidates(self._phase)
        return Diagnosis(verdict, self._score, candidates, evidence, suspect, self._expected)

    def _verdict(self) -> Verdict:
        if self.learning:
            return "learning"
        if self._votes.any_named:
            return "named"
        if self._votes.doubt:
            return "unknown" if self._votes.doubt == Doubt.UNKNOWN else "one_of"
        if self._episode.standing:
            return "abnormal"
        if self._instruments and some(self._instruments.guilty):
            return "instrument"
        return "unfamiliar" if some(self._strange) else "healthy"

    def _guilty(self) -> list[tuple[int, float, float]]:
        """Each guilty tag, the worst first: how far it is from the rest, and the sd of that."""
        if not (own := self._instruments) or not some(own.guilty):
            return []
        apart = np.nan_to_num(own.apart)
        found = [(i, float(apart[i]), float(own.sd[i])) for i in own.guilty.nonzero()[0].tolist()]
        return sorted(found, key=lambda each: -abs(each[1] / each[2]))

    def alarms(self) -> list[Alarm]:
        alarms = []
        for tag, apart, _ in self._guilty():
            name = self._tags[tag]
            detail = f"{name} reads {apart:+.3g} from what the other tags imply"
            alarms.append(Alarm(name, "disagrees", detail))
        if self._troubled:
            alarms += self._plant_alarms()
        return alarms

    def _plant_alarms(self) -> list[Alarm]:
        alarms, rivals = [], []
        shown = ", ".join(f"{self._tags[tag]} {sd:+.0f} sd" for tag, sd in self._blame.ranked())
        shown = f"; shown by {shown}" if shown else ""
        if self._episode.standing:
            alarms.append(Alarm(SOURCE, "abnormal", f"the plant is not as it was in health{shown}"))
        for name, chance, size in self._votes.candidates(self._phase):
            if self._votes.named[self.knowledge.faults.index(name)]:
                sized = f" of size {size:.2g}" if size else ""
                alarms.append(Alarm(name, FAULT, f"{name}{sized}, {chance:.0%} sure{shown}"))
            else:
                rivals.append(f"{name} ({chance:.0%})")
        if self._votes.doubt == Doubt.ONE_OF:
            alarms.append(Alarm(SOURCE, "one_of", f"one of {', '.join(rivals)}{shown}"))
        elif self._votes.doubt == Doubt.UNKNOWN:
            alarms.append(Alarm(SOURCE, "unknown_fault", f"no fault that was learned fits{shown}"))
        return alarms

    def learned(self) -> Snapshot:
        """The part of a snapshot that an operator asked for, which no reset may lose."""
        own = self._normals.snapshot()
        return nest(normals={key: own[key] for key in own if not key.endswith("means")})

    def snapshot(self) -> Snapshot:
        """The keys of the first release have no prefix, and its `means` were of changes alone."""
        parts = nest(
            normals=self._normals.snapshot(),
            blame=self._blame.snapshot(),
            instruments=self._instruments.snapshot() if self._instruments else {},
        )
        own = {**self._KEPT.take(self), "means": self._normals.fitted_means[CHANGES].copy()}
        return {**own, **self._episode.snapshot(), **self._votes.snapshot(), **parts}

    def restore(self, snapshot: Snapshot) -> None:
        snapshot = overlay(snapshot, self.snapshot())
        self._KEPT.put(self, snapshot)
        self._episode.restore(snapshot)
        self._votes.restore(snapshot)
        self._normals.restore(part(snapshot, "normals"))
        self._normals.fitted_means[CHANGES] = snapshot["means"]
        self._blame.restore(part(snapshot, "blame"))
        if self._instruments:
            self._instruments.restore(part(snapshot, "instruments"))


def _check(knowledge: Knowledge, signals: Signals) -> None:
    knowledge.check()
    if knowledge.phases and knowledge.phases != signals.modes:
        raise ValueError(f"it was learned for the phases {', '.join(knowledge.phases)}")
    if knowledge.levels:
        if knowledge.symptoms != signals.readings:
            raise ValueError("it was learned for other readings; fit both files at once")
        knowledge.levels.check(len(signals.readings), len(signals.inputs))
