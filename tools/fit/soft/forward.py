"""The gateway's own learner and its test of lab results, run forward through a log's results.

It is stepped only when a sample is drawn or a result comes, which is all that it learns from.
"""

from dataclasses import dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.estimator import LateSample
from firmware_py.core.report import Status
from firmware_py.sensors.lab import ReferenceTest
from firmware_py.soft.learner import LabLearner
from firmware_py.soft.prior import Lab
from tools.fit.soft.design import Design
from tools.fit.soft.training import TrainingSet


@dataclass(frozen=True)
class Run:
    """The errors are of what was said as each sample was drawn."""

    errors: Floats
    candidate_errors: Floats  # (results, candidates)
    grown: Floats  # the factor on the band's variance for the age of the newest result
    used: Mask  # False for a result that was rejected
    in_known_batch: Mask  # False for a sample that was drawn before any result of its batch came
    taught: Design  # as it stood at the end


def run_forward(design: Design, training: TrainingSet, promised: float) -> Run:
    results, features, batches = training.results, design.features(training), training.batches
    count, first_drawn = len(results), np.unique(results.drawn)
    at_lab = np.searchsorted(first_drawn, results.arrived, "right") - np.searchsorted(
        first_drawn, results.drawn
    )
    reach = min(int(at_lab.max()), int((results.arrived - results.drawn).max()))
    lab = Lab("lab", reach + 1)
    learner = LabLearner("value", lab, design.regressions, design.prior, design.processes)
    test = ReferenceTest("lab", learner)
    estimate, grown, used = np.zeros(count), np.ones(count), np.zeros(count, dtype=bool)
    known = np.zeros(count, dtype=bool)
    expected = np.zeros((count, len(design.prior.weights)))
    # At one moment, a sample is drawn after older results have come and before its own does.
    late = results.arrived > results.drawn
    times = np.concatenate([results.drawn, results.arrived])
    turns = np.concatenate([np.ones(count), np.where(late, 0, 2)])
    clock = results.drawn.min() - 1
    for event in np.lexsort((turns, times)).tolist():
        steps, clock, i = round(times[event] - clock), times[event], event % count
        learner.advance(steps)
        if event < count:
            learner.follow(0.0, features[i], promised, batch=batches.item(i))
            estimate[i], grown[i] = learner.estimate()[0], learner.grown
            expected[i], known[i] = learner.expectations, learner.knows_the_batch
        else:
            sample = LateSample(results.value.item(i), clock - results.drawn.item(i))
            used[i] = test.step(steps, [sample], [])[0].status is Status.OK
    taught = replace(
        design,
        processes=tuple(member.process for member in learner.candidates.processes),
        regressions=tuple(
            replace(bank.regression, mean=bank.belief.mean, covariance=bank.belief.covariance)
            for bank in learner.candidates.banks
        ),
        prior=replace(
            design.prior,
            losses=learner.ensemble.losses,
            batch_variance=learner.batch_variance,
            batches=learner.batches,
        ),
    )
    errors = estimate - results.value, expected - results.value[:, None]
    return Run(*errors, grown, used, known, taught)
