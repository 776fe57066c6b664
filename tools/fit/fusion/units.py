"""Sensors that read in another unit than the lab, such as raw counts or a fraction for a per cent.

A sensor that drifts while the plant stands still can seem to have any gain. So one whose level is
the lab's is taken to share its unit, unless the evidence against that is plain.
"""

import math
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from tools.fit.fusion.lab import LEAST_SAMPLES
from tools.fit.moments import clipped

_SAME_GAIN = 0.25  # how far from 1 a gain may be and the unit still the same
_CLEAR_CORRELATION = 0.95
_FAR_SPREAD, _ABSURD_SPREAD = 4.0, 20.0  # ratios of the two sd


@dataclass(frozen=True)
class Unit:
    """A sensor reads gain * the lab + offset."""

    gain: float = 1.0
    offset: float = 0.0
    doubt: float = 0.0  # the gain's standard error, as a share of it


def unit_of(readings: Floats, results: Floats) -> Unit:
    """From a sensor's readings when the samples were drawn, with NaN for none."""
    known = ~np.isnan(readings)
    if known.sum() < LEAST_SAMPLES:
        return Unit()
    level, lab_level = (float(np.median(each[known])) for each in (readings, results))
    own, lab = clipped(readings[known] - level), clipped(results[known] - lab_level)
    if not own.std() or not lab.std():
        return Unit()
    spread, correlation = float(own.std() / lab.std()), float(np.corrcoef(own, lab)[0, 1])
    slope, error = (
        spread * correlation,
        spread * math.sqrt(max(1 - correlation**2, 0) / (len(own) - 2)),
    )
    if abs(level - lab_level) < _SAME_GAIN * abs(lab_level) + 3 * lab.std():
        clear = abs(correlation) > _CLEAR_CORRELATION and abs(slope - 1) > _SAME_GAIN
        other = clear or spread > _ABSURD_SPREAD
    else:
        other = abs(slope - 1) > 2 * error or spread > _FAR_SPREAD
    if not other:
        return Unit()
    gain = math.copysign(max(abs(slope), error), slope)
    return Unit(gain, level + own.mean() - gain * (lab_level + lab.mean()), error / abs(gain))
