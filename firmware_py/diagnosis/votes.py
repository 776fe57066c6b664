"""Turns each step's explanation into a verdict that is slow to come and slow to go.

Every abnormal step casts a ballot: its chance for each fault, or one vote for "nothing fits". A
normal step abstains. The tally is a running mean of the ballots, and the turnout is the running
share of steps that cast one.

Many faults show in only some phases of a batch. So a fault that was named stands until the phase
in which it was last seen shows that it is gone.
"""

from enum import IntEnum

import numpy as np

from firmware_py.core.arrays import Mask, some
from firmware_py.core.report import Candidate
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis.naming import Explanation
from firmware_py.diagnosis.settings import DEFAULTS, Settings

_NEGLIGIBLE = 1e-3  # a tally under this is zero, which lets a healthy plant skip the count
_NOWHERE = -1  # in place of the phase in which a fault was named


class Doubt(IntEnum):
    """Why an abnormal plant has no named fault. Checkpoints store the numbers."""

    NONE = 0
    ONE_OF = 1  # several faults fit alike
    UNKNOWN = 2  # none fits


class Votes:
    _KEPT = Kept(
        votes="_tally",
        turnout="_turnout",
        sizes="_sizes",
        named_in="_named_in",
        chances="_chances",
        unnamed="doubt",
        echo="_echo",
    )

    def __init__(
        self, faults: tuple[str, ...], confusable: Mask, settings: Settings = DEFAULTS
    ) -> None:
        """`confusable` is (phases, faults, faults): the twins, of which neither is ever named."""
        self._faults, self._confusable, self._settings = faults, confusable, settings
        self.forget()

    def forget(self) -> None:
        count = len(self._faults)
        self._tally = np.zeros(count + 1)  # the last is for "nothing fits"
        self._turnout = 0.0
        self._echo = 0.0  # the score under a fault that was named, fading
        self._sizes, self._chances = np.zeros((2, count))
        self._named_in = np.full(count, _NOWHERE)
        self.doubt: int = Doubt.NONE

    @property
    def named(self) -> Mask:
        named: Mask = self._named_in != _NOWHERE
        return named

    @property
    def named_faults(self) -> list[str]:
        phases = zip(self._faults, self._named_in.tolist(), strict=True)
        return [fault for fault, phase in phases if phase != _NOWHERE]

    @property
    def any_named(self) -> bool:
        return bool(self._faults) and max(self._named_in.tolist()) != _NOWHERE

    @property
    def open(self) -> bool:
        """Whether there is anything left for a normal step to wear down."""
        return some(self._tally) or self._echo > 1

    def begin(self, phase: int) -> None:
        """A phase begins with full support for what was named in it, and none for the rest."""
        self._tally[:-1], self._tally[-1] = self._named_in == phase, 0.0
        self._turnout = self._echo = 0.0

    def cast(self, found: Explanation | None, phase: int, score: float) -> None:
        """`found` is None at a normal step."""
        if self._is_echo(found, phase, score):
            return
        self._count(found)
        twinned = self._confusable[phase].any(axis=1)
        self._name(phase, twinned)
        if found:
            here = (self._named_in == phase) | ~self.named
            self._chances[here] = np.minimum(self._tally[:-1] / self._turnout, 1.0)[here]
        self.doubt = self._doubt(phase, twinned)
        self._tally[self._tally < _NEGLIGIBLE] = 0.0
        self._turnout *= some(self._tally)

    def candidates(self, phase: int) -> tuple[Candidate, ...]:
        """The named faults, and any rivals for a name, likeliest first."""
        if not self._faults:
            return ()
        listed = self.named
        if self.doubt == Doubt.ONE_OF:
            likely = (self._chances > self._settings.least_listed) & ~listed
            listed = listed | likely | self._confusable[phase][likely].any(axis=0)
        return tuple(
            Candidate(self._faults[i], float(self._chances[i]), float(self._sizes[i]) or None)
            for i in np.argsort(-self._chances, kind="stable").tolist()
            if listed[i]
        )

    def _is_echo(self, found: Explanation | None, phase: int, score: float) -> bool:
        """A filter looks odd as it comes back from a fault. That is no new fault's doing."""
        self._echo *= 1 - 1 / (self._settings.echo_steps if found else self._settings.voting_steps)
        if found and found.chances[self._named_in == phase].sum() > self._settings.dropped:
            self._echo = max(self._echo, score)
            return False
        return found is not None and score < self._echo

    def _count(self, found: Explanation | None) -> None:
        ballot = np.zeros_like(self._tally)
        if found:
            ballot[:-1], ballot[-1] = found.chances, not some(found.chances)
        self._tally += (ballot - self._tally) / self._settings.voting_steps
        self._turnout += (bool(found) - self._turnout) / self._settings.voting_steps
        if found:  # a size is the mean of the ballots' sizes, weighed as they are in the tally
            share = found.chances / np.maximum(
                self._settings.voting_steps * self._tally[:-1], 1e-12
            )
            self._sizes += np.minimum(share, 1.0) * (found.sizes - self._sizes)

    def _name(self, phase: int, twinned: Mask) -> None:
        votes, nothing_fits = self._tally[:-1], self._tally[-1]
        self._named_in[(votes >= self._settings.decided) & ~twinned] = phase
        # A fault that grows may outgrow its pattern.
        gone = votes + nothing_fits < self._settings.dropped
        self._named_in[(self._named_in == phase) & gone] = _NOWHERE

    def _doubt(self, phase: int, twinned: Mask) -> int:
        votes, nothing_fits, settings = self._tally[:-1], self._tally[-1], self._settings
        if nothing_fits >= (settings.dropped if self.doubt == Doubt.UNKNOWN else settings.given_up):
            return Doubt.UNKNOWN
        if some(self._named_in == phase) or self._turnout < settings.dropped:
            return Doubt.NONE
        undecided = nothing_fits < settings.dropped and votes.max() < settings.decided
        hung = undecided and self._turnout > settings.full_turnout
        return Doubt.ONE_OF if hung or votes[twinned].sum() >= settings.decided else self.doubt

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
