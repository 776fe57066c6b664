"""The gateway's own learner, run forward through a log's results.

It is stepped only when a sample is drawn or a result comes, which is all that it learns from.
"""

from dataclasses import dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.estimator import LateSample
from firmware_py.core.report import Status
from firmware_py.sensors.lab import ReferenceTest
from firmware_py.soft.candidates import Regression
from firmware_py.soft.learner import Lab, LabLearner, Schooling
from tools.fit.lab_results import Results


@dataclass(frozen=True)
class Run:
    """What was said as each sample was drawn. It is NaN for a result that was rejected."""

    estimate: Floats
    sd: Floats
    grown: Floats  # the factor on the band's variance for the age of the newest result
    candidates: Floats  # (results, candidates)
    regressions: tuple[Regression, ...]  # these two as they stood at the end
    schooling: Schooling


def run_forward(
    regressions: tuple[Regression, ...],
    schooling: Schooling,
    results: Results,
    features: Floats,
    promised: float,
) -> Run:
    count = len(results)
    first_drawn = np.unique(results.drawn)
    at_lab = np.searchsorted(first_drawn, results.arrived, "right") - np.searchsorted(
        first_drawn, results.drawn
    )
    reach = min(int(at_lab.max()), int((results.arrived - results.drawn).max()))
    learner = LabLearner("value", Lab("lab", reach + 1), regressions, schooling)
    test = ReferenceTest("lab", learner)
    said, candidates = np.full((3, count), np.nan), np.full((count, len(schooling.prior)), np.nan)
    # At one moment, a sample is drawn after older results have come and before its own does.
    late = results.arrived > results.drawn
    times = np.concatenate([results.drawn, results.arrived])
    turns = np.concatenate([np.ones(count), np.where(late, 0, 2)])
    clock = results.drawn.min() - 1
    for event in np.lexsort((turns, times)).tolist():
        steps, clock, i = round(times[event] - clock), times[event], event % count
        learner.advance(steps)
        if event < count:
            learner.follow(0.0, features[i], promised)
            said[:, i] = *learner.estimate(), learner.grown
            candidates[i] = learner.expectations
            continue
        sample = LateSample(results.value[i], clock - results.drawn[i])
        if test.step(steps, [sample], [])[0].status is not Status.OK:
            said[:, i] = candidates[i] = np.nan
    regressions = tuple(
        replace(each.regression, mean=each.belief.mean, covariance=each.belief.covariance)
        for each in learner.candidates
    )
    taught = replace(schooling, record=learner.blend.record)
    return Run(said[0], said[1], said[2], candidates, regressions, taught)
