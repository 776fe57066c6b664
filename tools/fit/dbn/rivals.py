"""A fitted network on the held-out rows, beside linear models and the numbers that it had."""

from collections.abc import Sequence

import numpy as np

from firmware_py.core.arrays import Floats
from tools.data.grid import held
from tools.evaluate.holdout import first_held_out
from tools.fit import linear
from tools.fit.dbn import settings
from tools.fit.dbn.estimation import FILTERED, FREE, Estimation
from tools.fit.job import FitJob
from tools.fit.moments import known_rms
from tools.fit.predictions import LAST_READING, held_out_use, last_readings, reading_uses
from tools.fit.result import HeldOutTrial
from tools.fit.rows import Steps
from tools.fit.uses import Use

_BEFORE = "the values that it had"


def uses_of(
    trial: HeldOutTrial, job: FitJob, estimation: Estimation, steps: Steps, states: Sequence[str]
) -> list[Use]:
    """`steps.others` has the readings, and then the references of `states`."""
    record, cut = estimation.record, first_held_out(len(steps))
    before = estimation.as_declared()[:, cut:]

    def if_sane(estimates: Floats, truth: Floats) -> dict[str, Floats]:
        """Numbers with which the model runs away are no rival, and their error is no figure."""
        known = held(held(truth)[::-1])[::-1]
        with np.errstate(all="ignore"):
            size = np.nan_to_num(np.abs(known).max(axis=0), nan=np.inf)
            wild = known_rms(estimates - truth[cut:]) > settings.TUNED.runaway * size
        if np.isfinite(estimates).all() and not wild.any():
            return {_BEFORE: estimates}
        job.warnings.append(f"with {_BEFORE} the model runs away, so those are no rival")
        return {}

    signals = np.nan_to_num(np.hstack([record.inputs, held(held(record.readings)[::-1])[::-1]]))
    uses = []
    for i, state in enumerate(states):
        if state in trial.score.benchmark.truth:
            truth = record.references[:, [i]]
            rivals = if_sane(before.mean[FILTERED][:, [i]], truth)
            rivals["a ridge regression"] = linear.ridge_run(signals, truth[:, 0], cut)[:, None]
            name = f"{state} against its true values"
            uses.append(held_out_use(trial, name, state, steps[cut:], rivals, 0))
    readings = record.readings
    arx = np.array([linear.arx_runs(record.inputs, column, cut) for column in readings.T]).T
    ridge = np.column_stack([linear.ridge_run(record.inputs, column, cut) for column in readings.T])
    one_step = if_sane(before.predicted[FILTERED], readings)
    one_step |= {linear.ARX: arx[:, 0], LAST_READING: last_readings(readings, cut)}
    free = if_sane(before.predicted[FREE], readings) | {linear.ARX: arx[:, 1], linear.RIDGE: ridge}
    return uses + reading_uses(trial, job.log, steps, cut, one_step, free)
