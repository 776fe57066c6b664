"""The lab results in a log that the gateway would hold as mistakes of entry.

There is no filter yet to say what each should have been. A robust line on the sensor that follows
the lab best stands in for it: Siegel's repeated medians, which bear many mistakes.
"""

import numpy as np
from scipy.stats import siegelslopes

from firmware_py.core.arrays import Floats, Mask
from firmware_py.sensors.lab_mistakes import likely_mistake
from tools.fit.fusion.lab import LEAST_SAMPLES
from tools.fit.fusion.settings import FitSettings

_MEDIAN_SIZE = 0.675  # of a normal error, in sd
_EARLIER = 30  # results, as on the gateway


def mistaken(results: Floats, readings: Floats, settings: FitSettings) -> Mask:
    """`readings` (sensors, samples) are those when the samples were drawn, with NaN for none."""
    lines = [_line(own, results, settings.most_samples) for own in readings]
    expected, sd = np.full(len(results), np.nan), np.full(len(results), np.nan)
    for line, spread in sorted(filter(None, lines), key=lambda found: found[1]):
        unknown = np.isnan(expected)
        expected[unknown], sd[unknown] = line[unknown], spread
    found, earlier = np.zeros(len(results), dtype=bool), np.empty(0)
    for i in np.flatnonzero(~np.isnan(expected)):
        found[i] = bool(likely_mistake(results.item(i), expected.item(i), sd.item(i), earlier))
        if not found[i]:
            earlier = np.append(results[i], earlier[: _EARLIER - 1])
    return found


def _line(readings: Floats, results: Floats, most: int) -> tuple[Floats, float] | None:
    """What one sensor makes of each result, and the sd of that."""
    known = np.flatnonzero(~np.isnan(readings))
    some = known[:: len(known) // most + 1]
    if len(some) < LEAST_SAMPLES or not np.ptp(readings[some]):
        return None
    slope, intercept = siegelslopes(results[some], readings[some])
    line = intercept + slope * readings
    sd = float(np.median(np.abs(results - line)[known])) / _MEDIAN_SIZE
    return (line, sd) if sd > 0 else None
