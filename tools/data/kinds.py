"""What kind of thing a tag is, told from its values and, where they leave it open, its name."""

import math
import re
from typing import Literal

import numpy as np

from firmware_py.core.arrays import Floats, Integers

Kind = Literal["signal", "setpoint", "switch", "counter", "angle", "constant"]

_TURNS = (360.0, 2 * math.pi)
_TURN_SLACK = 0.03  # of a turn, by which an angle may fall short of its ends
_LEAST_WRAPS = 2  # there and back
_LEAST_RISES = 20  # fewer may be any signal on its way up
_MOST_RESETS = 0.2  # of a counter's changes; one that is cleared daily and logged hourly has 4%
_MOST_GLITCHES = 0.005  # of a counter's changes, that are falls and no resets
_MOST_CHANGES = 0.1  # of a set point's values
_MOST_FLICKERS = 0.25  # of a set point's rests, that last one or two values
_MANY_CHANGES = 20  # enough to tell how a tag changes
_LONGEST_ANALYSIS = 100  # values for which an analyser holds a result


def words_of(tag: str) -> set[str]:
    """Those of a name such as 'AHU1.supplyTemp_SP', in lower case."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", tag)}


def kind_of(tag: str, values: Floats) -> Kind:
    """`values` are those that the tag has, in the order of time."""
    if not len(values) or values.min() == values.max():
        return "constant"
    low, high = values.min(), values.max()
    changed = np.flatnonzero(np.diff(values)) + 1
    words = words_of(tag)
    if "setpoint" in words or "sollwert" in words or {"set", "point"} <= words:
        return "setpoint"
    if "sp" in words and len(changed) < len(values) / 2:  # it may also be a static pressure
        return "setpoint"
    if (low == 0 or (low, high) in ((1, 2), (-1, 0))) and np.isin(values, (low, high)).all():
        return "switch"
    if turn_of(values):
        return "angle"
    if _counts(values[np.append(0, changed)]):
        return "counter"
    return "setpoint" if _is_set(values, changed) else "signal"


def turn_of(values: Floats) -> float | None:
    """A full turn in the tag's unit, if the tag leaves at one end of it and enters at the other."""
    low, high = values.min(), values.max()
    for turn in _TURNS:
        start = 0.0 if low > -turn / 4 else -turn / 2
        short = np.array([low - start, start + turn - high]) / turn
        if not (short > -1e-3).all() or not (short < _TURN_SLACK).all():
            continue
        jumps = np.abs(np.diff(values)) / turn
        wraps = np.flatnonzero(jumps > 0.75)
        # A flow that is switched between none and 355 jumps as far, but always to the same value.
        landings = np.minimum(values[wraps], values[wraps + 1])
        if len(wraps) >= max(_LEAST_WRAPS, int(np.sum(np.abs(jumps - 0.5) < 0.1))) and (
            np.ptp(landings) > 0 or np.mean(values == low) < 0.05
        ):
            return turn
    return None


def _counts(levels: Floats) -> bool:
    """Whether it only rises, but for being cleared or running over. No two neighbours are equal."""
    steps = np.diff(levels)
    falls = np.flatnonzero(steps < 0)
    if not len(falls) and len(steps) >= 3 and (steps == 1).all():
        return True
    low = min(levels.min(), 0.0)
    resets = np.count_nonzero(levels[falls + 1] - low < (levels[falls] - low) / 4)
    return bool(
        len(steps) - len(falls) >= _LEAST_RISES
        and resets <= _MOST_RESETS * len(steps)
        and len(falls) - resets <= _MOST_GLITCHES * len(steps)
    )


def _is_set(values: Floats, changed: Integers) -> bool:
    """Whether it rests and steps. So do a coarse sensor and an analyser, which are signals."""
    rests = np.diff(changed, prepend=0, append=len(values))
    if len(changed) > _MOST_CHANGES * len(values) or np.mean(rests <= 2) > _MOST_FLICKERS:
        return False
    if len(changed) < _MANY_CHANGES:
        return True
    levels = np.unique(values[changed])
    steps = np.abs(values[changed] - values[changed - 1])
    coarse = len(levels) > 5 and np.mean(steps < 1.5 * np.diff(levels).min()) > 0.8
    usual = np.median(rests)
    regular = usual <= _LONGEST_ANALYSIS and np.mean(np.abs(rests - usual) <= usual / 10) > 0.7
    return not coarse and not (regular and len(levels) > len(changed) / 4)
