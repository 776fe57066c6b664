"""What the abnormal steps add up to: an episode, a suspect, votes on the fault, an isolated tag."""

from firmware_py.core.arrays import Floats, some
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis import signatures
from firmware_py.diagnosis.batches import BatchJudge
from firmware_py.diagnosis.contributions import Contributions
from firmware_py.diagnosis.distances import Distances
from firmware_py.diagnosis.episode import Episode
from firmware_py.diagnosis.isolation import Isolation
from firmware_py.diagnosis.knowledge import POINTS, Knowledge
from firmware_py.diagnosis.naming import Explanation, Patterns
from firmware_py.diagnosis.settings import Settings
from firmware_py.diagnosis.votes import Votes


class FaultEvidence:
    """`by_signatures` is for the paper's method, which knows of no faults that look alike."""

    _KEPT = Kept(alone="alone")

    def __init__(
        self,
        knowledge: Knowledge,
        distances: Distances,
        isolation: Isolation | None,
        batches: BatchJudge | None,
        by_signatures: bool,
        settings: Settings,
    ) -> None:
        self._knowledge, self._settings = knowledge, settings
        self.distances, self.isolation, self.batches = distances, isolation, batches
        self._baselines, self._worsening = distances.baselines, distances.worsening
        self._patterns = [Patterns(knowledge, p, settings) for p in range(len(knowledge.centre))]
        self.episode = Episode(knowledge.version > 1, settings)
        self.contributions = Contributions(len(knowledge.symptoms), settings)
        twins = knowledge.confusable.reshape(knowledge.shapes()["confusable"]) > 0
        self.votes = Votes(knowledge.faults, twins & (not by_signatures), settings)
        self.alone = False  # whether one tag alone was off, at the last abnormal step

    @property
    def troubled(self) -> bool:
        """Whether the plant itself has an alarm."""
        standing = self.episode.standing or self._worsening.standing
        return standing or bool(self.votes.doubt) or self.votes.any_named

    @property
    def any_isolated(self) -> bool:
        return self.isolation is not None and self.isolation.any_isolated

    @property
    def alarmed(self) -> bool:
        return self.troubled or self.any_isolated

    def weigh(
        self,
        phase: int,
        score: float,
        beyond: bool,
        by_rows: bool,
        settled: bool,
        signature: Floats | None,
    ) -> None:
        """Find this step's suspect, and cast its ballot.

        A step that is `beyond` its limit is so `by_rows`, or else only by a whole batch.
        """
        votes, standing, alone, found = self.votes, self.episode.standing, None, None
        if beyond and by_rows:
            if self.isolation and settled:
                self.isolation.note_jumps()
            alone = self.contributions.observe(*self._baselines.in_use(phase))
            self.alone = alone is not None
        elif beyond and self.batches:
            deviations = self.batches.deviations(self._baselines.in_use(phase)[0])
            if deviations is not None:
                self.contributions.take(deviations)
        elif not self.troubled:
            self.contributions.forget()
        if self._knowledge.faults and (standing or votes.open):
            found = self._explain(phase, signature) if beyond and by_rows and standing else None
            votes.cast(found, phase, score)
        if self.isolation and standing:
            a_fault_fits = (found and some(found.chances)) or votes.any_named
            is_new = self.episode.steps < self._settings.jump_steps
            if self.isolation.suspect(alone if is_new and not a_fault_fits else None):
                self.distances.forget_isolated()
                self.close()

    def _explain(self, phase: int, signature: Floats | None) -> Explanation:
        if signature is not None:
            chances = signatures.suspects(signature, self._knowledge.incidence)
            return Explanation(chances, 0 * chances)
        # A fault moves the plant from whichever normal it is at, as it did from the fitted one.
        means = self._baselines.in_use(phase)[1]
        features = self._baselines.fitted[phase].features(means)[:POINTS]
        return self._patterns[phase].explain(features.ravel())

    def close(self) -> None:
        """End the episode, and forget what it showed."""
        for gathered in (self.episode, self.contributions, self.votes):
            gathered.forget()
        self.alone = False
        if self.batches:
            self.batches.give_up()

    def snapshot(self) -> Snapshot:
        """Less the contributions, whose keys have a prefix."""
        return {**self._KEPT.take(self), **self.episode.snapshot(), **self.votes.snapshot()}

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        self.episode.restore(snapshot)
        self.votes.restore(snapshot)
