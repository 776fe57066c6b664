"""Where an actuator may be sent from where it is, and whether it goes there."""

import math

_STUCK_STEPS = 20
_SLACK = 1e-6  # of a step of the output's register, for rounding in the scale


class Travel:
    """A demand keeps within `most` of the position that is read back.

    That rule alone would let a position which reads too low, or which someone else is moving, pull
    the demand after it to the end of the range. So such a pull is measured, for the controller to
    trip on.
    """

    def __init__(self, low: float, high: float, most: float) -> None:
        self._low, self._high, self._most = low, high, most
        self.grid: tuple[float, float] | None = None  # step and offset of a whole-number output
        self.start()

    def start(self) -> None:
        self._pull, self._pulled_steps = 0.0, 0
        self._stuck_at, self._stuck_steps = math.nan, 0

    def room(self, position: float) -> tuple[float, float] | None:
        """The least and the most that may be asked; None if the range is out of reach."""
        low, high = max(self._low, position - self._most), min(self._high, position + self._most)
        if self.grid:  # inwards, so that rounding to the register cannot cross a limit
            step, offset = self.grid
            low = offset + step * math.ceil((low - offset) / step - _SLACK)
            high = offset + step * math.floor((high - offset) / step + _SLACK)
        return (low, high) if low <= high else None

    def limit(self, demand: float, position: float) -> float:
        low, high = self.room(position) or (demand, demand)
        return min(max(demand, low), high)

    def watch(self, demand: float, position: float) -> None:
        """Take note of where the actuator is, a step after it was asked for `demand`."""
        pull = self.limit(demand, position) - demand
        if pull * self._pull > 0:
            self._pull, self._pulled_steps = self._pull + pull, self._pulled_steps + 1
        else:
            self._pull, self._pulled_steps = pull, 1
        far = abs(demand - position) > self._most / 2
        if far and abs(position - self._stuck_at) < self._most / 2:
            self._stuck_steps += 1
        else:
            self._stuck_at, self._stuck_steps = position, 0

    def runs_away(self, steps: int) -> bool:
        """One jump, as when the PLC falls back, does not count; nor does noise."""
        return self._pulled_steps >= max(steps, 2) and abs(self._pull) > self._most

    @property
    def stuck(self) -> bool:
        return self._stuck_steps >= _STUCK_STEPS
