"""What an engineer would do in place of the soft sensor, on the held-out results of a trial."""

import numpy as np

from firmware_py.core.arrays import Floats
from tools.data.lab_results import Results
from tools.evaluate.baselines import ridge_regression
from tools.evaluate.estimates import Pairs
from tools.fit.soft.design import Design
from tools.fit.soft.training import TrainingSet

RIDGE, RIDGE_WITH_BIAS, LAST_LAB = "a ridge regression", "ridge with a bias update", "the last lab"
_BIAS_GAIN = 0.3  # the share of each error by which a plant's usual bias update moves


def rivals_on(
    pairs: Pairs, design: Design, early: TrainingSet, later: TrainingSet, results: Results
) -> dict[str, Floats]:
    """Their estimates at the moments of `pairs`. `later` and `results` cover the whole log.

    They have the soft sensor's advantages: its cleaned inputs, its lags, and only the results that
    it believed.
    """
    sound = early.of(~design.mistakes)
    regression = ridge_regression(sound.terms(design.terms), sound.results.value)
    regressed = regression(later.at(pairs.time).terms(design.terms))

    is_later = results.drawn > early.time[-1]
    rejected = np.isin(results.drawn, pairs.time[pairs.rejected])
    mistaken = ~is_later & np.isin(results.value, early.results.value[design.mistakes])
    believed = results[~rejected & ~mistaken]
    fitted = regression(later.at(believed.drawn).terms(design.terms))
    biases = [0.0]
    for residual in (believed.value - fitted).tolist():
        biases.append(biases[-1] + _BIAS_GAIN * (residual - biases[-1]))
    last = believed.newest_at(pairs.time)
    return {
        RIDGE: regressed,
        RIDGE_WITH_BIAS: regressed + np.array(biases)[last + 1],
        LAST_LAB: np.append(believed.value, np.nan)[last],
    }
