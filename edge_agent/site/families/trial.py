"""Settings of absurd size, such as a variance of 1e308 for a sensor that should not count.

Some such settings work, and others overflow or are lost in rounding at every step. No simple bound
tells them apart, so an asset that has one is tried for a few steps.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from firmware_py import Monitor

_USUAL_SPAN = 12  # powers of ten between variances that double precision carries with ease
_USUAL_SIZE = 50
_STEPS = 15


def try_if_extreme(powers: Mapping[str, float], build: Callable[[], Monitor]) -> None:
    """`powers` gives each key's size as a variance, in powers of ten. Raises ValueError."""
    sizes = sorted(powers.values())
    if sizes[-1] - sizes[0] <= _USUAL_SPAN and max(-sizes[0], sizes[-1]) <= _USUAL_SIZE:
        return
    try:
        with np.errstate(all="ignore"):
            monitor = build()
            signals = monitor.signals
            for step in range(_STEPS):
                readings = 10 + np.sin(np.arange(len(signals.readings)) + step)
                estimate = monitor.step(readings, np.zeros(len(signals.inputs))).estimate
                if not math.isfinite(estimate.mean.sum() + estimate.sd.sum()):
                    raise ArithmeticError
    except (ArithmeticError, ValueError):
        key = max(powers, key=lambda key: abs(powers[key]))
        raise ValueError(
            f"{key} is too {'large' if powers[key] > 0 else 'small'} to compute with, beside the "
            "other settings; to ignore a sensor, leave it out"
        ) from None
