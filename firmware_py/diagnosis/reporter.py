"""Puts the evidence into what a diagnosis publishes: its verdict, its suspect and its alarms."""

from bisect import bisect
from collections.abc import Sequence

import numpy as np

from firmware_py.core.alarms import PRIORITIES, Alarm
from firmware_py.core.arrays import Floats
from firmware_py.core.report import Diagnosis, Verdict
from firmware_py.diagnosis import wording
from firmware_py.diagnosis.evidence import FaultEvidence
from firmware_py.diagnosis.settings import Settings
from firmware_py.diagnosis.votes import Doubt


class DiagnosisReporter:
    """It keeps no state. `tags` are the site's names for the model's `symptoms`."""

    def __init__(
        self,
        symptoms: Sequence[str],
        tags: Sequence[str],
        evidence: FaultEvidence,
        settings: Settings,
    ) -> None:
        self._symptoms, self._tags, self._settings = symptoms, tags, settings
        self._evidence, self._votes, self._distances = evidence, evidence.votes, evidence.distances

    def diagnosis(
        self, phase: int, score: float, expected: Floats | None, rare_input: str | None
    ) -> Diagnosis:
        """`rare_input` is any that is outside what was learned."""
        verdict, distances = self._verdict(rare_input is not None), self._distances
        ranked = [] if verdict in ("healthy", "unfamiliar") else self._ranked(verdict)
        suspect = rare_input if verdict == "unfamiliar" else None
        return Diagnosis(
            verdict,
            score,
            () if verdict == "healthy" else self._votes.candidates(phase),
            {self._symptoms[tag]: sd for tag, sd in ranked},
            self._tags[ranked[0][0]] if ranked else suspect,
            expected,
            drift=distances.drift.value,
            trend=distances.trend.direction,
            unfamiliar_share=distances.coverage.share if distances.coverage else 0.0,
            learning_steps=distances.baselines.steps_left,
        )

    def _verdict(self, unfamiliar: bool) -> Verdict:
        if self._votes.any_named:
            return "named"
        if self._votes.doubt:
            return "unknown" if self._votes.doubt == Doubt.UNKNOWN else "one_of"
        if self._evidence.episode.standing or self._distances.worsening.standing:
            return "abnormal"
        if self._distances.learning:
            return "learning"
        if self._evidence.any_isolated:
            return "instrument"
        return "unfamiliar" if unfamiliar else "healthy"

    def _ranked(self, verdict: Verdict) -> list[tuple[int, float]]:
        if verdict == "instrument":
            return [(tag, apart / sd) for tag, apart, sd in self._isolated()]
        return self._evidence.contributions.ranked()

    def _isolated(self) -> list[tuple[int, float, float]]:
        """Each isolated tag, the worst first: how far it is from the rest, and the sd of that."""
        if not (own := self._evidence.isolation) or not own.any_isolated:
            return []
        apart, sd = np.nan_to_num(own.apart) * own.scales, own.sd * own.scales
        found = [(i, apart.item(i), sd.item(i)) for i in own.isolated.nonzero()[0].tolist()]
        return sorted(found, key=lambda entry: -abs(entry[1] / entry[2]))

    def shown(self, ranked: list[tuple[int, float]] | None = None) -> str:
        """The tags that show the trouble, as the end of a sentence."""
        ranked = self._evidence.contributions.ranked() if ranked is None else ranked
        return wording.shown_by([(self._tags[i], sd) for i, sd in ranked])

    def relearn_warning(self, alarmed: bool) -> str | None:
        """What a relearn that has just begun accepts. `alarmed` is whether an alarm stood."""
        distances, evidence = self._distances, self._evidence
        ranked = evidence.contributions.ranked() if evidence.troubled else []
        shown = self.shown([*self._ranked("instrument"), *ranked])
        if distances.worsening.standing:
            return wording.still_worsening(shown)
        if not alarmed:
            return None
        faults, young = self._votes.named_faults, distances.trend.is_young
        return wording.accepted(faults, distances.drift.value, shown, young)

    def alarms(self, phase: int, worst: float) -> list[Alarm]:
        """`worst` is the highest score while they have stood, which sets their priority."""
        priority = PRIORITIES[bisect(self._settings.priority_scores, worst)]
        return [Alarm(a.source, a.reason, a.detail, priority) for a in self._alarms(phase)]

    def _alarms(self, phase: int) -> list[Alarm]:
        alarms = [wording.isolated(self._tags[tag], apart) for tag, apart, _ in self._isolated()]
        shown, evidence, votes, rivals = self.shown(), self._evidence, self._votes, []
        if evidence.episode.standing:
            overdue = evidence.batches.overdue if evidence.batches else None
            alarms.append(wording.abnormal(shown, evidence.alone, overdue))
        if self._distances.worsening.standing:
            alarms.append(wording.worsening(self._distances.drift.value, shown))
        named = votes.named_faults
        for candidate in votes.candidates(phase):
            if candidate.fault in named:
                alarms.append(wording.named(candidate, shown))
            else:
                rivals.append(candidate)
        if votes.doubt == Doubt.ONE_OF:
            alarms.append(wording.one_of(rivals, shown))
        elif votes.doubt == Doubt.UNKNOWN:
            alarms.append(wording.unknown(shown))
        return alarms
