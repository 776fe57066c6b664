"""Finds the stretches of a log that look abnormal, so that they are not learned as health."""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from tools.evaluate.trace import runs_of

_BLOCKS, _TOP = 20, 0.9
_ABNORMAL = 3.0  # times the top of a usual twentieth of the log: 5 sd of Gaussian noise
_ODD = 2.0  # and what a stretch keeps above from end to end
_SHORTEST = 10  # rows. Briefer upsets are a part of health, and the limits allow for them
_MOST_SHARE = 0.1  # of the log. What fills more of it is one of the ways that the plant runs
_MOVED_SD, _MOST_MOVED, _FEW = 1.5, 0.2, 2  # more signals than this make an operating point


@dataclass(frozen=True)
class Stretch:
    rows: slice
    symptom: int  # that shows it most
    left_out: bool  # or else the plant seems only to have run at another point


def strange_stretches(residuals: Floats, floor: Floats, levels: Floats | None) -> list[Stretch]:
    """`floor` is each residual's least sd. `levels` are any readings, in sd from their means."""
    sizes = np.nan_to_num(np.abs(residuals))
    tops = [np.quantile(block, _TOP, axis=0) for block in np.array_split(sizes, _BLOCKS)]
    sizes /= np.maximum(np.median(tops, axis=0), 2 * floor)
    worst = sizes.max(axis=1)
    runs = [
        run
        for run in runs_of(worst > _ODD)
        if np.count_nonzero(worst[run] > _ABNORMAL) >= _SHORTEST
    ]
    room, stretches = _MOST_SHARE * len(worst), []
    for run in sorted(runs, key=lambda each: -float(np.median(worst[each]))):
        moved = 0 if levels is None else np.count_nonzero(abs(levels[run].mean(axis=0)) > _MOVED_SD)
        left_out = moved <= max(_MOST_MOVED * sizes.shape[1], _FEW) and len(worst[run]) <= room
        room -= left_out * len(worst[run])
        stretches.append(Stretch(run, int(sizes[run].mean(axis=0).argmax()), bool(left_out)))
    return sorted(stretches, key=lambda each: each.rows.start)


def kept_rows(stretches: list[Stretch], rows: int) -> Mask:
    kept = np.ones(rows, dtype=bool)
    for stretch in stretches:
        kept[stretch.rows] = not stretch.left_out
    return kept
