"""When an alarm begins and ends, so that one episode is one alarm."""

from firmware_py.core.snapshot import Kept, Snapshot

DEBOUNCE_STEPS = 3
_PLAIN = 4.0  # a score that counts for two steps, as a sudden change may show in no more
_CALM = 0.7  # a score that a fault at the edge of showing seldom falls to
_UNEASY = 7  # times the hold, for a score that is under 1 but never calm
_RELAPSE_STEPS = 15  # an alarm that is back this soon should not have ended
_HOLD_GROWTH, _LONGEST_HOLD = 3, 81


class Episode:
    """It begins with three scores over 1 in a row. Unless `held`, it ends with three that are not.

    If held, a plain score counts twice, it ends with three calm scores, and each relapse makes the
    next end take longer.
    """

    _KEPT = Kept(
        abnormal="standing", run="_run", calm="_calm", hold="_hold", rest="_rest", steps="steps"
    )

    def __init__(self, held: bool) -> None:
        self._held = held
        self.forget()

    def forget(self) -> None:
        self.standing, self.steps = False, 0  # and for how long
        self._run = self._calm = 0  # steps that speak for a change, and the calm ones of them
        self._hold = DEBOUNCE_STEPS
        self._rest = _RELAPSE_STEPS  # steps since the last episode, as far as they matter

    def observe(self, score: float) -> None:
        self.steps = (self.steps + 1) * self.standing
        weight = 2 if self._held and score > _PLAIN else 1
        self._run = self._run + weight if (score > 1) != self.standing else 0
        if self.standing:
            self._calm = self._calm + 1 if score < _CALM else 0
            if self._is_over():
                self.standing, self._run, self._rest = False, 0, 0
        elif self._run >= DEBOUNCE_STEPS:
            longer = min(_HOLD_GROWTH * self._hold, _LONGEST_HOLD)
            self._hold = longer if self._rest < _RELAPSE_STEPS else DEBOUNCE_STEPS
            self.standing, self._run, self._calm = True, 0, 0
        elif self._rest < _RELAPSE_STEPS:
            self._rest += 1

    def _is_over(self) -> bool:
        if not self._held:
            return self._run >= DEBOUNCE_STEPS
        return self._calm >= self._hold or self._run >= _UNEASY * self._hold

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
