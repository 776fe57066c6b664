"""The features and the candidates of a soft sensor, before they are taught.

There is a Gaussian process on the inputs' present values; a ridge regression on the ladder of lags;
a regression on a few chosen lags; those two with RBF features on top, perhaps on a logarithmic
scale too; and the lab alone. The marginal likelihood sets the variances of each. Nothing is chosen
between them here: the ensemble does that, on the gateway as in the fit.
"""

from dataclasses import astuple, dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.soft.candidates import names_of
from firmware_py.soft.ensemble import no_losses
from firmware_py.soft.features import RbfFeatures, Terms
from firmware_py.soft.gaussian_process import Process
from firmware_py.soft.prior import Prior
from firmware_py.soft.regression import Regression
from tools.fit.soft import lags
from tools.fit.soft.candidates import PROCESS, CandidateMaker, gram
from tools.fit.soft.likelihood import (
    Curve,
    Hyperparameters,
    fit_hyperparameters,
    matern_3_2,
    span_of,
    squared_exponential,
)
from tools.fit.soft.scales import scales_for
from tools.fit.soft.settings import FitSettings
from tools.fit.soft.slips import slipped
from tools.fit.soft.statistics import without_glitches
from tools.fit.soft.training import TrainingSet

_TWINS = 0.99  # of two terms that correlate more, one is enough under a kernel
_FIXED = 0.02  # the sd of the logarithm of a length scale that is given


@dataclass(frozen=True)
class Design:
    terms: Terms
    rbf: RbfFeatures
    processes: tuple[Process, ...]
    regressions: tuple[Regression, ...]
    prior: Prior
    mistakes: Mask  # the results of its training set that look like mistakes

    @property
    def candidates(self) -> list[str]:
        return names_of(self.processes, self.regressions)

    def features(self, training: TrainingSet) -> Floats:
        terms, rbf = training.terms(self.terms), self.rbf
        return np.hstack([terms, gram(terms[:, rbf.terms] * rbf.inverse_lengths, rbf.centres)])


def design_for(training: TrainingSet, settings: FitSettings) -> Design:
    results = training.results.value
    mistakes = np.isnan(without_glitches(results, settings)) | slipped(results)
    picked = _spread_out((~mistakes).nonzero()[0], settings)
    some, inputs = training.of(picked), len(training.statistics.names)

    ladder, on_rung = lags.ladder(training, settings.rungs)
    scales = scales_for(some, some.terms(ladder), on_rung, settings)
    likeliest, linear = scales[0], min(scales, key=lambda scale: scale.logarithmic)
    mistakes[picked] = likeliest.mistakes
    found = lags.search(some, likeliest.lab, likeliest.ridge.unexplained(some), settings)
    terms = Terms(*map(np.append, astuple(ladder), astuple(found)))
    values, count = some.terms(terms), len(found.input)
    present = np.arange(len(terms.input)) < inputs  # the ladder's first rung
    each_found = np.eye(count, len(terms.input), len(ladder.input))

    def fitted(lab: Floats, groups: list[Floats], curve: Curve | None = None) -> Hyperparameters:
        return fit_hyperparameters(lab, some, values, np.vstack(groups), settings, curve)

    def padded(ridge: Hyperparameters) -> Hyperparameters:
        return replace(ridge, weights=np.append(ridge.weights, np.zeros(count)))

    ridge, chosen = padded(linear.ridge), fitted(linear.lab, [present.astype(float), each_found])
    lead = padded(likeliest.ridge)
    under = _under_rbf(values, lead.weights * (values.T @ lead.duals), present, count, settings)
    usual = (
        settings.rbf_inverse_length / np.sqrt(len(under)) / (values[:, under].std(axis=0) + 1e-9)
    )
    curve = Curve(squared_exponential, values[:, under] * usual, settings.rbf_log_length_sd)
    curved = [fitted(likeliest.lab, [lead.weights, chosen.weights], curve)]
    rbf = _rbf_features(under, usual * curved[0].inverse_lengths, values, settings.most_rbf)
    shared = Curve(squared_exponential, values[:, under] * rbf.inverse_lengths, _FIXED)
    for other in scales[1:]:
        curved.append(fitted(other.lab, [padded(other.ridge).weights, chosen.weights], shared))

    maker = CandidateMaker(values, rbf, training.batched, settings)
    axes = _process_axes(values, inputs, settings)
    curve = Curve(matern_3_2, values @ axes, settings.process_log_length_sd)
    processes = (maker.process(fitted(linear.lab, [present.astype(float)], curve), axes, linear),)
    alone = fit_hyperparameters(linear.lab, some, values[:, :0], np.zeros((0, 0)), settings)
    regressions = (
        maker.regression("ridge", ridge, linear),
        maker.regression("chosen lags", chosen, linear),
        *(
            maker.regression("logarithmic" if scale.logarithmic else "nonlinear", own, scale)
            for scale, own in zip(scales, curved, strict=True)
        ),
        maker.lab_alone(alone, linear),
    )
    names = names_of(processes, regressions)
    prior = _prior(names, training.of(~mistakes), curved[0], settings)
    if likeliest.logarithmic:
        prior = replace(prior, level=float(np.exp(likeliest.centre)))
    return Design(terms, rbf, processes, regressions, prior, mistakes)


def _spread_out(results: Integers, settings: FitSettings) -> Integers:
    most, run = settings.most_weighed, settings.run_length
    if len(results) <= most:
        return results
    starts = np.linspace(0, len(results) - run, most // run).round().astype(int)
    picked: Integers = results[np.unique(starts[:, None] + np.arange(run))]
    return picked


def _under_rbf(
    values: Floats, weights: Floats, present: Mask, chosen: int, settings: FitSettings
) -> Integers:
    """The `chosen` last terms, each input's present value, then the terms that weigh most."""
    rank = np.abs(weights) * values.std(axis=0)
    rank = rank / (rank.max() + 1e-300) + present
    rank[len(rank) - chosen :] += 3
    most = min(settings.most_curved, max(3, len(values) // settings.results_a_curved_term))
    order = np.argsort(-rank)[:most]
    alike = np.abs(np.corrcoef(values[:, order].T + 1e-9 * np.eye(len(order), len(values))))
    return np.sort(order[~(np.tril(alike, -1) > _TWINS).any(axis=1)])


def _rbf_features(
    under: Integers, inverse_lengths: Floats, values: Floats, most: int
) -> RbfFeatures:
    """Of too many points, each next centre is the one that those before it describe worst."""
    points = np.unique(values[:, under] * inverse_lengths, axis=0)
    if len(points) > most:
        left, picked = gram(points, points), []
        for _ in range(most):
            picked.append(at := int(((left**2).sum(axis=0) / (left.diagonal() + 1e-9)).argmax()))
            left -= np.outer(left[at], left[at] / (left[at, at] + 1e-9))
        points = points[picked]
    return RbfFeatures(under, inverse_lengths, points)


def _process_axes(values: Floats, inputs: int, settings: FitSettings) -> Floats:
    """(terms, axes): the inputs' present values or, of many, their principal components."""
    now, directions = values[:, :inputs], np.eye(inputs)
    if inputs > settings.most_curved:
        components = np.linalg.svd(now - now.mean(axis=0), full_matrices=False)[2]
        directions = components[: settings.most_curved].T
    axes = np.zeros((values.shape[1], directions.shape[1]))
    axes[:inputs] = directions * settings.process_inverse_length / np.sqrt(inputs)
    return axes


def _prior(
    names: list[str], sound: TrainingSet, found: Hyperparameters, settings: FitSettings
) -> Prior:
    favoured = {rate: weight for rate, _, weight in settings.rates}
    favoured[PROCESS] = settings.process_weight
    values = sound.results.value
    lowest, highest = float(values.min()), float(values.max())
    floor = min(lowest / 2, settings.floor_share * float(np.median(values)))
    return Prior(
        np.array([favoured.get(name.rpartition(", ")[2], 1.0) for name in names]),
        no_losses(len(names)),
        *_growth(found, sound, settings),
        interval_steps=sound.interval,
        plain_variance=float(values.var()),
        seen=(lowest, highest),
        floor=floor if floor > 0 else 1.0,
        batch_variance=float(values.var()) if sound.batched else 0.0,
    )


def _growth(
    found: Hyperparameters, sound: TrainingSet, settings: FitSettings
) -> tuple[float, float]:
    """Of the variance, as a share of what it is just after a sample: in an interval, and at most.

    The most is what it would gain in twice the span of the log.
    """
    delay = float(np.median(sound.results.arrived - sound.results.drawn)) / sound.interval
    pace = found.gained(delay + 1) / (delay + 1)
    fresh = found.noise + 0.3 * pace  # a result leaves about that share of an interval's drift
    widest = float(np.clip(2 * found.gained(span_of(sound)) / fresh, *settings.widests))
    return float(np.clip(pace / fresh, *settings.growths)), widest
