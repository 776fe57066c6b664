"""A PID controller whose gains may change at any step, and gains for it from a step response."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot

_DERIVATIVE_FILTER = 2.0  # the derivative time over its filter's, which bounds the gain on noise

_NEAR = (0.65, 0.72, 0.8, 0.88, 0.96, 1.05, 1.15)
_OVERSHOOT = 0.015


@dataclass(frozen=True, slots=True)
class Gains:
    """Of the ideal form. `gain` is negative where more input gives less output."""

    gain: float
    integral_steps: float
    derivative_steps: float = 0.0


def tuned(response: Floats) -> Gains:
    """The gains near the IMC rule's that follow a set point best (by ITAE) with little overshoot.

    `response` is to a unit step, from the step at which it is written until it has settled.
    Raises ValueError.
    """
    rule = _imc(response)
    steps = min(len(response), math.ceil(12 * rule.integral_steps))
    factors = np.array(list(itertools.product(_NEAR, _NEAR, (0.7, 1.0, 1.3)))).T
    tried = factors * np.array([[rule.gain], [rule.integral_steps], [rule.derivative_steps]])
    pid, gains = Pid(-math.inf, math.inf, math.inf), Gains(*tried)  # all at once, as arrays
    pid.start(0.0, 0.0, 0.0)
    moves, path = np.zeros((2, steps, tried.shape[1]))
    for step in range(steps):
        path[step] = response[step:0:-1] @ moves[:step]
        before = pid.output
        moves[step] = pid.step(gains, 1.0, path[step]) - before
    cost = (
        np.arange(steps)
        @ np.abs(path - 1)
        * (1 + 1e3 * np.maximum(path.max(axis=0) - 1 - _OVERSHOOT, 0))
    )
    return Gains(*tried[:, cost.argmin()].tolist())


def _imc(response: Floats) -> Gains:
    """For a lag with dead time, fitted through the 28% and 63% points."""
    final = float(response[-1])
    if (
        not final
        or not np.isfinite(response).all()
        or np.ptp(response[-len(response) // 10 :]) > 0.02 * abs(final)
    ):
        raise ValueError("its step response does not settle at a gain")
    rising = np.maximum.accumulate(response / final)
    early, late = (_crossing(rising, level) for level in (0.283, 0.632))
    lag = max(1.5 * (late - early), 0.5)
    dead = max(late - lag, 0.0) + 0.5  # holding the output for a period is half of one late
    closed = max(dead, lag / 10)
    return Gains(
        (lag + dead / 2) / (closed + dead / 2) / final,
        lag + dead / 2,
        lag * dead / (2 * lag + dead),
    )


def _crossing(rising: Floats, level: float) -> float:
    after = int(np.searchsorted(rising, level))
    return (
        after - float((rising[after] - level) / (rising[after] - rising[after - 1]))
        if after
        else 0.0
    )


class Pid:
    """In velocity form: each step moves the last output. So a change of gains cannot bump it, and
    an output held at a limit has nothing to unwind. The derivative acts on the measurement alone.
    """

    _KEPT = Kept(output="output", error="_error", measured="_measured", slope="_slope")

    def __init__(self, low: float, high: float, most_change: float) -> None:
        self._low, self._high, self._most_change = low, high, most_change
        self.output = self._error = self._measured = math.nan
        self._slope = 0.0

    def start(self, output: float, setpoint: float, measured: float) -> None:
        """Take over from where the actuator is."""
        self.output, self._error, self._measured, self._slope = (
            output,
            setpoint - measured,
            measured,
            0.0,
        )

    def step(
        self, gains: Gains, setpoint: float, measured: float, actual: float | None = None
    ) -> float:
        """Give `actual` while the output is only advice: the integral then follows the actuator."""
        error, smoothing = setpoint - measured, 1 + gains.derivative_steps / _DERIVATIVE_FILTER
        bend = (measured - self._measured - self._slope) / smoothing
        move = gains.gain * (
            error - self._error + error / gains.integral_steps - gains.derivative_steps * bend
        )
        if actual is not None:
            move += (actual - self.output) / max(gains.integral_steps, 1.0)
        wanted = np.clip(self.output + move, self._low, self._high)
        self.output = self.output + np.clip(
            wanted - self.output, -self._most_change, self._most_change
        )
        self._error, self._measured, self._slope = error, measured, self._slope + bend
        output: float = self.output
        return output

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
