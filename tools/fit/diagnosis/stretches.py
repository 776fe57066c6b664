"""Finds the stretches of a log that look abnormal, so that they are not learned as health."""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from tools.evaluate.trace import runs_of
from tools.fit.diagnosis.settings import DEFAULTS, FitSettings

_BLOCKS, _TOP = 20, 0.9
_MOVED_SD, _MOST_MOVED, _FEW = 1.5, 0.2, 2  # more signals than this make an operating point


@dataclass(frozen=True)
class Stretch:
    rows: slice
    symptom: int  # that shows it most
    left_out: bool  # or else the plant seems only to have run at another point


def strange_stretches(
    residuals: Floats, floor: Floats, levels: Floats | None, settings: FitSettings = DEFAULTS
) -> list[Stretch]:
    """`floor` is each residual's least sd. `levels` are any readings, in sd from their means."""
    sizes = np.nan_to_num(np.abs(residuals), copy=False)
    tops = [np.quantile(block, _TOP, axis=0) for block in np.array_split(sizes, _BLOCKS)]
    sizes /= np.maximum(np.median(tops, axis=0), 2 * floor)
    worst = sizes.max(axis=1)
    runs = [
        run
        for run in runs_of(worst > settings.odd_ratio)
        if np.count_nonzero(worst[run] > settings.abnormal_ratio) >= settings.shortest_stretch
    ]
    room, stretches = settings.most_left_out * len(worst), []
    for run in sorted(runs, key=lambda rows: -float(np.median(worst[rows]))):
        moved = 0 if levels is None else np.count_nonzero(abs(levels[run].mean(axis=0)) > _MOVED_SD)
        left_out = moved <= max(_MOST_MOVED * sizes.shape[1], _FEW) and len(worst[run]) <= room
        room -= left_out * len(worst[run])
        stretches.append(Stretch(run, int(sizes[run].mean(axis=0).argmax()), bool(left_out)))
    return sorted(stretches, key=lambda stretch: stretch.rows.start)


def kept_rows(stretches: list[Stretch], rows: int) -> Mask:
    kept = np.ones(rows, dtype=bool)
    for stretch in stretches:
        kept[stretch.rows] = not stretch.left_out
    return kept
