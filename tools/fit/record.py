"""The record that a fit leaves with its asset: when it was made, from what, and how it scored."""

import math
import time
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from edge_agent import __version__
from edge_agent.common.tidy_log import Log
from edge_agent.site.fit_record import FitRecord, time_text
from tools.fit.result import HeldOutTrial

_SAMPLES, _MOST_SCORES, _LONGEST_TEXT = 8, 20, 200  # as a record allows
_OF_AN_ESTIMATE = ("rmse", "bias", "within_2sd", "count")


def fit_record(log: Log, tags: Sequence[str], trial: HeldOutTrial | None) -> FitRecord:
    """`tags` are those that the model reads, if they are known."""
    names = ", ".join(PurePath(name).name for name in log.source.split(", "))
    tag = max(tags or log.tags, key=lambda own: len(np.unique(log.column(own)[:10_000])))
    known = np.flatnonzero(~np.isnan(log.column(tag)))
    rows = np.unique(known[np.linspace(0, len(known) - 1, min(_SAMPLES, len(known))).astype(int)])
    return FitRecord(
        at=time_text(round(time.time())),
        version=__version__,
        log=names[:_LONGEST_TEXT],
        start=time_text(log.time[0]),
        end=time_text(log.time[-1]),
        rows=len(log.time),
        scores=_scores(trial) if trial else {},
        dated=log.dated,
        sample_tag=tag[:_LONGEST_TEXT],
        samples=tuple(zip(log.time[rows].tolist(), log.column(tag)[rows].tolist(), strict=True)),
    )


def _scores(trial: HeldOutTrial) -> dict[str, float]:
    estimates = trial.score.estimates
    scores = {"healthy_time_in_alarm": trial.score.alarms.healthy_time_in_alarm}
    for output, score in estimates.items():
        prefix = f"{output[: _LONGEST_TEXT - 20]}." if len(estimates) > 1 else ""
        scores |= {f"{prefix}{key}": getattr(score, key) for key in _OF_AN_ESTIMATE}
    known = [(key, own) for key, own in scores.items() if own is not None and math.isfinite(own)]
    return {key: float(f"{figure:.6g}") for key, figure in known[:_MOST_SCORES]}
