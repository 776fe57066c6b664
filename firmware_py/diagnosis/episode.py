"""When an alarm begins and ends, so that one episode is one alarm."""

from firmware_py.core.snapshot import Kept, Snapshot

DEBOUNCE_STEPS = 3
_PLAIN = 4.0  # a score that counts for two steps, as a sudden change may show in no more
_CALM = 0.7  # a score that a fault at the edge of showing seldom falls to
_UNEASY = 7  # times the hold, for a score that is under 1 but never calm
# An alarm that is back within so many steps, and twice its own length, should not have ended.
_RELAPSE_STEPS, _LATEST_RELAPSE = 12, 200
_HOLD_GROWTH, _LONGEST_HOLD = 3, 81


class Episode:
    """It begins with three scores over 1 in a row. Unless `held`, it ends with three that are not.

    If held, a plain score counts twice, it ends with three calm scores, and each relapse makes the
    next end take longer.
    """

    _KEPT = Kept(
        abnormal="standing", run="_run", calm="_calm", hold="_hold", wary="_wary", steps="steps"
    )

    def __init__(self, held: bool) -> None:
        self._held = held
        self.forget()

    def forget(self) -> None:
        self.standing, self.steps = False, 0  # and for how long
        self._run = self._calm = 0  # steps that speak for a change, and the calm ones of them
        self._hold = DEBOUNCE_STEPS
        self._wary = 0  # steps for which a new episode would be a relapse

    def observe(self, score: float) -> None:
        self.steps = (self.steps + 1) * self.standing
        weight = 2 if self._held and score > _PLAIN else 1
        self._run = self._run + weight if (score > 1) != self.standing else 0
        if self.standing:
            self._calm = self._calm + 1 if score < _CALM else 0
            if self._is_over():
                self.standing, self._run = False, 0
                self._wary = min(self._wary + _RELAPSE_STEPS + 2 * self.steps, _LATEST_RELAPSE)
        elif self._run >= DEBOUNCE_STEPS:
            longer = min(_HOLD_GROWTH * self._hold, _LONGEST_HOLD)
            self._hold = longer if self._wary else DEBOUNCE_STEPS
            self.standing, self._run, self._calm = True, 0, 0
        elif self._wary:
            self._wary -= 1

    def _is_over(self) -> bool:
        if not self._held:
            return self._run >= DEBOUNCE_STEPS
        return self._calm >= self._hold or self._run >= _UNEASY * self._hold

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
