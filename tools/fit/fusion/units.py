"""Sensors that read in another unit than the lab, such as raw counts or a fraction for a per cent.

A sensor that drifts while the plant stands still can seem to have any gain. So one whose level is
the lab's is taken to share its unit, unless the evidence against that is plain.
"""

import math
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from tools.fit.fusion.lab import LEAST_SAMPLES
from tools.fit.fusion.settings import FitSettings
from tools.fit.moments import clipped


@dataclass(frozen=True)
class Unit:
    """A sensor reads gain * the lab + offset."""

    gain: float = 1.0
    offset: float = 0.0
    doubt: float = 0.0  # the gain's standard error, as a share of it


def unit_of(readings: Floats, results: Floats, settings: FitSettings) -> Unit:
    """From a sensor's readings when the samples were drawn, with NaN for none."""
    known = ~np.isnan(readings)
    if known.sum() < LEAST_SAMPLES:
        return Unit()
    level, lab_level = (float(np.median(s[known])) for s in (readings, results))
    own, lab = clipped(readings[known] - level), clipped(results[known] - lab_level)
    if not own.std() or not lab.std():
        return Unit()
    spread, correlation = float(own.std() / lab.std()), float(np.corrcoef(own, lab)[0, 1])
    slope, error = (
        spread * correlation,
        spread * math.sqrt(max(1 - correlation**2, 0) / (len(own) - 2)),
    )
    same = settings.same_unit_within
    if abs(level - lab_level) < same * abs(lab_level) + 3 * lab.std():
        clear = abs(correlation) > settings.clear_correlation and abs(slope - 1) > same
        other = clear or spread > settings.absurd_spread
    else:
        other = abs(slope - 1) > 2 * error or spread > settings.far_spread
    if not other:
        return Unit()
    gain = math.copysign(max(abs(slope), error), slope)
    return Unit(gain, level + own.mean() - gain * (lab_level + lab.mean()), error / abs(gain))
