"""When an alarm begins and ends, so that one episode is one alarm."""

from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis.settings import DEFAULTS, Settings

DEBOUNCE_STEPS = 3


class Episode:
    """It begins with three scores over 1 in a row. Unless `held`, it ends with three that are not.

    If held, a plain score counts twice, it ends with three calm scores, and each relapse makes the
    next end take longer.
    """

    _KEPT = Kept(
        abnormal="standing", run="_run", calm="_calm", hold="_hold", wary="_wary", steps="steps"
    )

    def __init__(self, held: bool, settings: Settings = DEFAULTS) -> None:
        self._held, self._settings = held, settings
        self.forget()

    def forget(self) -> None:
        self.standing, self.steps = False, 0  # and for how long
        self._run = self._calm = 0  # steps that speak for a change, and the calm ones of them
        self._hold = DEBOUNCE_STEPS
        self._wary = 0  # steps for which a new episode would be a relapse

    def skip(self, steps: int) -> None:
        """After a gap that outlasts the hold, an end need not be doubted for what came before."""
        self._wary = max(self._wary - steps, 0)
        if steps > self._hold:
            self._hold = DEBOUNCE_STEPS

    def observe(self, score: float) -> None:
        self.steps = (self.steps + 1) * self.standing
        weight = 2 if self._held and score > self._settings.plain_score else 1
        self._run = self._run + weight if (score > 1) != self.standing else 0
        if self.standing:
            self._calm = self._calm + 1 if score < self._settings.calm_score else 0
            if self._is_over():
                self.standing, self._run = False, 0
                wary = self._wary + self._settings.relapse_steps + 2 * self.steps
                self._wary = min(wary, self._settings.latest_relapse)
        elif self._run >= DEBOUNCE_STEPS:
            longer = min(self._settings.hold_growth * self._hold, self._settings.longest_hold)
            self._hold = longer if self._wary else DEBOUNCE_STEPS
            self.standing, self._run, self._calm = True, 0, 0
        elif self._wary:
            self._wary -= 1

    def _is_over(self) -> bool:
        if not self._held:
            return self._run >= DEBOUNCE_STEPS
        return self._calm >= self._hold or self._run >= self._settings.uneasy_holds * self._hold

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
