"""From residuals to a verdict: detect, let each step vote on the cause, and hold what was named.

Many faults show in only some phases of a batch. So a fault that was named stands until the phase
in which it was last seen shows that it is gone.
"""

from typing import Literal

import numpy as np

from firmware_py.core.alarms import Alarm
from firmware_py.core.arrays import Floats, some
from firmware_py.core.estimator import Estimate, Signals
from firmware_py.core.fault_alarms import FAULT
from firmware_py.core.report import Candidate, Diagnosis, Verdict
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis import signatures
from firmware_py.diagnosis.knowledge import HORIZONS, SETTLING_STEPS, Knowledge, completed
from firmware_py.diagnosis.naming import Explanation, Patterns
from firmware_py.diagnosis.symptoms import Symptoms

Method = Literal["patterns", "signatures"]
SOURCE = "diagnosis"
DEBOUNCE_STEPS, _VOTING_STEPS, _DECIDED, _DROPPED = 3, 10, 0.7, 0.2
_GIVEN_UP = 0.93  # a fault takes some steps to take its shape
_LEAST_LISTED, _MOST_EVIDENCE, _EVIDENT_SD = 0.1, 4, 3.0
_NOWHERE, _ECHO_STEPS = -1, 150


class Diagnoser:
    _KEPT = Kept(
        means="_means",
        phase="_phase",
        age="_age",
        run="_run",
        abnormal="_abnormal",
        score="_score",
        votes="_votes",
        turnout="_turnout",
        sizes="_sizes",
        named_in="_named_in",
        chances="_chances",
        unnamed="_unnamed",
        echo="_echo",
    )

    def __init__(
        self,
        knowledge: Knowledge,
        signals: Signals,
        method: Method = "patterns",
        margin: float = 1.0,
    ) -> None:
        knowledge.check()
        if knowledge.phases and knowledge.phases != signals.modes:
            raise ValueError(f"it was learned for the phases {', '.join(knowledge.phases)}")
        self.knowledge, self._as_printed = knowledge, method == "signatures"
        self._margin = margin
        self._symptoms = Symptoms(knowledge.symptoms, signals)
        self._variables = Symptoms(knowledge.variables, signals)
        self._patterns = [Patterns(knowledge, phase) for phase in range(len(knowledge.centre))]
        self._pace, count = 1 / HORIZONS[:, None], len(knowledge.faults)
        self._means = np.zeros((len(HORIZONS), len(knowledge.symptoms)))
        self._phase = self._age = self._run = 0
        self._abnormal, self._score, self._turnout = False, 0.0, 0.0
        self._echo = 0.0  # the score under a fault that was named, fading
        self._votes = np.zeros(count + 1)  # the last is for "nothing fits"
        self._sizes, self._chances = np.zeros((2, count))
        self._named_in = np.full(count, _NOWHERE)
        self._unnamed = 0  # 1 for one of several, and 2 for an unknown fault

    def observe(self, readings: Floats, predicted: Floats, estimate: Estimate, steps: int) -> None:
        known = self.knowledge
        phase = (estimate.mode or 0) if known.phases else 0
        if phase != self._phase or steps > SETTLING_STEPS:
            self._phase, self._age, self._echo, self._means[:] = phase, 0, 0.0, 0.0
            self._votes[:-1], self._votes[-1], self._turnout = self._named_in == phase, 0.0, 0.0
        self._age = min(self._age + 1, SETTLING_STEPS + 1)
        residuals = self._symptoms(readings, predicted, estimate)[0] - known.centre[phase]
        missing = ~np.isfinite(residuals)
        if self._age <= SETTLING_STEPS or missing.all():
            return
        if some(missing):
            root = known.whitening[phase, 0]
            residuals = completed(residuals, missing, root @ root.T)
        self._means += self._pace * (residuals - self._means)
        if self._as_printed:
            residuals, expected = self._variables(readings, predicted, estimate)
            residuals, expected = residuals - known.offsets, expected + known.offsets
            features = signatures.signature(residuals, expected, known.thresholds[phase])
            self._score = float(np.nanmax(np.abs(residuals) / known.thresholds[phase], initial=0))
        else:
            features, score = known.judge(phase, self._means)
            self._score = float(score)
        self._score /= self._margin
        beyond = self._score > 1
        self._run = self._run + 1 if beyond != self._abnormal else 0
        if self._run >= DEBOUNCE_STEPS:
            self._abnormal, self._run = beyond, 0
        if known.faults and (self._abnormal or self._votes.any() or self._echo > 1):
            self._vote(self._explain(features.ravel()) if beyond and self._abnormal else None)

    def _explain(self, features: Floats) -> Explanation:
        if not self._as_printed:
            return self._patterns[self._phase].explain(features)
        chances = signatures.suspects(features, self.knowledge.incidence)
        return Explanation(chances, 0 * chances)

    def _vote(self, found: Explanation | None) -> None:
        ballot = np.zeros_like(self._votes)
        self._echo *= 1 - 1 / (_ECHO_STEPS if found else _VOTING_STEPS)
        if found and found.chances[self._named_in == self._phase].sum() > _DROPPED:
            self._echo = max(self._echo, self._score)
        elif found and self._score < self._echo:
            return  # a filter that a fault has misled takes time to come back, and looks odd then
        if found:
            ballot[:-1], ballot[-1] = found.chances, not found.chances.any()
        self._votes += (ballot - self._votes) / _VOTING_STEPS
        self._turnout += (bool(found) - self._turnout) / _VOTING_STEPS
        votes = self._votes[:-1]
        if found:
            share = found.chances / np.maximum(_VOTING_STEPS * votes, 1e-12)
            self._sizes += np.minimum(share, 1.0) * (found.sizes - self._sizes)
        blurred = self.knowledge.confusable[self._phase].any(axis=1) & (not self._as_printed)
        self._named_in[(votes >= _DECIDED) & ~blurred] = self._phase
        gone = votes + self._votes[-1] < _DROPPED  # a fault that grows may outgrow its pattern
        self._named_in[(self._named_in == self._phase) & gone] = _NOWHERE
        if found:
            here = (self._named_in == self._phase) | (self._named_in == _NOWHERE)
            self._chances[here] = np.minimum(votes / self._turnout, 1.0)[here]
        if self._votes[-1] >= (_DROPPED if self._unnamed == 2 else _GIVEN_UP):
            self._unnamed = 2
        elif some(self._named_in == self._phase) or self._turnout < _DROPPED:
            self._unnamed = 0
        elif (
            self._turnout > 0.95 and self._votes[-1] < _DROPPED and votes.max() < _DECIDED
        ) or votes[blurred].sum() >= _DECIDED:
            self._unnamed = 1
        self._votes[self._votes < 1e-3] = 0.0
        self._turnout *= self._votes.any()

    def diagnosis(self) -> Diagnosis:
        known, listed = self.knowledge, self._named_in != _NOWHERE
        verdict: Verdict = "named" if some(listed) else "abnormal" if self._abnormal else "healthy"
        if verdict == "healthy" and not self._unnamed:
            return Diagnosis(verdict, self._score)
        if self._unnamed:
            verdict = "named" if some(listed) else "unknown" if self._unnamed == 2 else "one_of"
            listed = self._rivals() | listed
        order = [i for i in np.argsort(-self._chances, kind="stable").tolist() if listed[i]]
        candidates = tuple(
            Candidate(known.faults[i], float(self._chances[i]), float(self._sizes[i]) or None)
            for i in order
        )
        deviations = self._means / known.sd[self._phase]
        largest = np.take_along_axis(deviations, np.abs(deviations).argmax(axis=0)[None], 0)[0]
        evidence = {
            known.symptoms[i]: float(largest[i])
            for rank, i in enumerate(np.argsort(-np.abs(largest))[:_MOST_EVIDENCE].tolist())
            if abs(largest[i]) > _EVIDENT_SD or (self._abnormal and not rank)
        }
        return Diagnosis(verdict, self._score, candidates, evidence)

    def _rivals(self) -> np.typing.NDArray[np.bool_]:
        likely = (self._chances > _LEAST_LISTED) & (self._named_in == _NOWHERE)
        twins = self.knowledge.confusable[self._phase][likely].any(axis=0)
        return np.asarray((likely | twins) & (self._unnamed == 1))

    def alarms(self) -> list[Alarm]:
        if not (self._abnormal or self._unnamed or some(self._named_in != _NOWHERE)):
            return []
        found, alarms, rivals = self.diagnosis(), [], []
        shown = ", ".join(f"{name} {sd:+.0f} sd" for name, sd in found.evidence.items())
        shown = f"; shown by {shown}" if shown else ""
        if self._abnormal:
            alarms.append(Alarm(SOURCE, "abnormal", f"the plant is not as it was in health{shown}"))
        for name, chance, size in found.candidates:
            if self._named_in[self.knowledge.faults.index(name)] == _NOWHERE:
                rivals.append(f"{name} ({chance:.0%})")
            else:
                sized = f" of size {size:.2g}" if size else ""
                alarms.append(Alarm(name, FAULT, f"{name}{sized}, {chance:.0%} sure{shown}"))
        if self._unnamed == 1:
            alarms.append(Alarm(SOURCE, "one_of", f"one of {', '.join(rivals)}{shown}"))
        elif self._unnamed:
            alarms.append(Alarm(SOURCE, "unknown_fault", f"no fault that was learned fits{shown}"))
        return alarms

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
