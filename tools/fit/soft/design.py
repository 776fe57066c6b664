"""The features and the candidates of a soft sensor, before they are taught.

There are four regressions: a ridge on the ladder of lags, a few chosen lags, those two with bumps
on top, and the lab alone. The evidence sets the variances of each, and each then comes at several
paces. Nothing is chosen between them here: the blend does that, on the gateway as in the fit.
"""

from dataclasses import astuple, dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.soft.blend import blank_record
from firmware_py.soft.candidates import Pace, Regression, fades, untaught
from firmware_py.soft.features import Bumps, Terms
from firmware_py.soft.learner import Schooling
from tools.fit.soft import lags
from tools.fit.soft.course import Course
from tools.fit.soft.evidence import MEAN_VARIANCE, Evidence, bell, weigh
from tools.fit.soft.habits import without_glitches

RIDGE, RIDGE_WITH_BIAS, LAST_LAB = "a ridge regression", "ridge with a bias update", "the last lab"
LAB_ALONE = "the lab, smoothed"
_MOST_WEIGHED, _RUN = 400, 5  # results that the evidence sees, in runs so that it sees transients
_WILD_SD, _ROBUST_SD, _ROUNDS = 8.0, 3.0, 4
_MOST_WEIGHTS, _MATTERING = 48, 0.5
_SHARPNESS = 0.7  # before the evidence: a bump is about as wide as the log is
_GROWTHS, _WIDESTS = (0.02, 3.0), (3.0, 100.0)  # the bounds of what `Band` is given
_MOST_BUMPS, _MOST_UNDER_BUMPS = 96, 24
_BIAS_GAIN = 0.3  # the share of each error by which a plant's usual bias update moves
# What the weights' drift adds to an estimate's variance in an interval, as a share of the rest
_PACES = {"steady": 0.0, "slow": 0.005, "quick": 0.05, "restless": 0.5}
# A plant changes more in its years on a gateway than it did in the log.
_FAVOURED = {"slow": 3.0, "quick": 3.0}


@dataclass(frozen=True)
class Design:
    terms: Terms
    bumps: Bumps
    regressions: tuple[Regression, ...]
    schooling: Schooling
    wild: Mask  # of the course's results: slips of the pen, by all appearance

    def features(self, course: Course) -> Floats:
        terms = course.terms(self.terms)
        under = terms[:, self.bumps.terms] * self.bumps.sharpness
        return np.hstack([terms, bell(under, self.bumps.centres)])


def design_for(course: Course) -> Design:
    wild = np.isnan(without_glitches(course.results.value))
    picked = _spread_out((~wild).nonzero()[0])
    some = course.of(picked)
    centre, scale = some.results.value.mean(), some.results.value.std() or 1.0
    intervals = some.results.drawn / course.interval

    rungs, on_rung = lags.ladder(course)
    lab, ridge, wild[picked] = _robust(
        (some.results.value - centre) / scale, intervals, some.terms(rungs), on_rung
    )
    found = lags.search(some, lab, ridge.unexplained(intervals))
    terms = Terms(*map(np.append, astuple(rungs), astuple(found)))
    values, count = some.terms(terms), len(found.input)
    ridge = replace(ridge, weights=np.append(ridge.weights, np.zeros(count)))

    present = np.arange(len(terms.input)) < len(course.habits.names)
    each_found = np.eye(count, len(terms.input), len(rungs.input))
    chosen = weigh(lab, intervals, values, np.vstack([present, each_found]))

    under = _under_bumps(values, ridge.weights * (values.T @ ridge.pulls), present, count)
    usual = _SHARPNESS / np.sqrt(len(under)) / (values[:, under].std(axis=0) + 1e-9)
    linear = np.vstack([ridge.weights, chosen.weights])
    curved = weigh(lab, intervals, values, linear, values[:, under] * usual)
    bumps = _bumps(under, usual * curved.sharpness, values)

    features = np.hstack([values, bumps.heights(values)])
    regressions = (
        _regression("ridge", ridge, features, bumps),
        _regression("chosen lags", chosen, features, bumps),
        _regression("nonlinear", curved, features, bumps),
        _lab_alone(weigh(lab, intervals, values[:, :0], np.zeros((0, 0))), features.shape[1]),
    )
    for each in regressions:
        each.mean[:, each.basis.shape[1]] = centre  # the offset
    names = [name for each in regressions for name in each.names]
    prior = np.array([_FAVOURED.get(name.rpartition(", ")[2], 1.0) for name in names])
    delay = float(np.median(some.results.arrived - some.results.drawn)) / course.interval
    growth, widest = _growth(curved, delay, float(np.ptp(intervals)))
    schooling = Schooling(
        prior, blank_record(len(prior)), growth, widest, course.interval, scale**2
    )
    return Design(terms, bumps, regressions, schooling, wild)


def _robust(
    lab: Floats, intervals: Floats, terms: Floats, groups: Floats
) -> tuple[Floats, Evidence, Mask]:
    """The results with the far ones pulled in, their evidence, and which were mistakes."""
    evidence, mistakes = weigh(lab, intervals, terms, groups), np.zeros(len(lab), dtype=bool)
    for _ in range(_ROUNDS):
        sharpness = np.sqrt(evidence.precision.diagonal())
        surprises = evidence.pulls / sharpness**2  # from what all the other results imply
        sizes = np.abs(surprises) * sharpness
        sizes /= max(float(np.quantile(sizes, 0.8)) / 1.28, 1e-9)
        if sizes.max() < _ROBUST_SD:
            break
        wild = sizes > max(_WILD_SD, 0.7 * sizes.max())  # its neighbours look half as wrong
        pulled = wild if wild.any() else 1 - _ROBUST_SD / np.maximum(sizes, _ROBUST_SD)
        lab, mistakes = lab - pulled * surprises, mistakes | wild
        evidence = weigh(lab, intervals, terms, groups)
        if not wild.any():
            break
    return lab, evidence, mistakes


def _spread_out(results: Integers) -> Integers:
    if len(results) <= _MOST_WEIGHED:
        return results
    starts = np.linspace(0, len(results) - _RUN, _MOST_WEIGHED // _RUN).round().astype(int)
    picked: Integers = results[np.unique(starts[:, None] + np.arange(_RUN))]
    return picked


def _under_bumps(values: Floats, weights: Floats, present: Mask, chosen: int) -> Integers:
    """The `chosen` last terms, each input's present value, then the terms that weigh most."""
    rank = np.abs(weights) * values.std(axis=0)
    rank = rank / (rank.max() + 1e-300) + present
    rank[len(rank) - chosen :] += 3
    order = np.argsort(-rank)[: min(_MOST_UNDER_BUMPS, max(3, len(values) // 6))]
    alike = np.abs(np.corrcoef(values[:, order].T + 1e-9 * np.eye(len(order), len(values))))
    return np.sort(order[~(np.tril(alike, -1) > 0.99).any(axis=1)])


def _bumps(under: Integers, sharpness: Floats, values: Floats) -> Bumps:
    points = np.unique(values[:, under] * sharpness, axis=0)
    if len(points) > _MOST_BUMPS:
        # Each next centre is the point that those before it describe worst.
        left, picked = bell(points, points), []
        for _ in range(_MOST_BUMPS):
            picked.append(at := int(((left**2).sum(axis=0) / (left.diagonal() + 1e-9)).argmax()))
            left -= np.outer(left[at], left[at] / (left[at, at] + 1e-9))
        points = points[picked]
    return Bumps(under, sharpness, points)


def _basis(found: Evidence, features: Floats, bumps: Bumps) -> tuple[Floats, float]:
    """The few directions in which the weights move the estimate most, and the variance left out.

    If some that matter must be left out, one is added for what the results so far make of them.
    """
    sizes, shapes = np.linalg.eigh(bell(bumps.centres, bumps.centres))
    of_bumps = shapes * np.sqrt(found.bumps / np.maximum(sizes, 1e-7))
    root, count = np.sqrt(found.weights), len(found.weights)
    moved = np.hstack([features[:, :count] * root, features[:, count:] @ of_bumps])
    _, sizes, directions = np.linalg.svd(moved - moved.mean(axis=0), full_matrices=False)
    variances = sizes**2 / len(moved)
    kept = min(max(1, int(np.count_nonzero(variances > 1e-4 * found.scatter))), _MOST_WEIGHTS)
    directions, rest = np.split(directions, [kept])
    if variances[kept:].sum() > _MATTERING * found.scatter:
        implied = rest @ (moved.T @ found.pulls) @ rest
        directions = np.vstack([directions, implied / np.linalg.norm(implied)])
    basis = np.vstack([root[:, None] * directions.T[:count], of_bumps @ directions.T[count:]])
    return basis, float((variances / (1 + sizes**2 / found.scatter))[kept:].sum())


def _regression(name: str, found: Evidence, features: Floats, bumps: Bumps) -> Regression:
    basis, left_out = _basis(found, features, bumps)
    explained = float((features @ basis).var(axis=0).sum())
    own = Pace(found.noise + left_out, found.offset_drift, 0.0, tuple(found.transients))
    step = found.scatter + _gained(found, 1.0)
    paces = {
        f"{name}, {pace}": replace(
            own,
            weight_drift=share * step / max(explained, 0.1 * step),
            offset_drift=max(own.offset_drift, share * step / 2),
        )
        for pace, share in _PACES.items()
    }
    if name == "ridge":
        noise = own.noise + found.transients.sum()
        paces[RIDGE] = Pace(noise)
        paces[RIDGE_WITH_BIAS] = Pace(noise, noise * _BIAS_GAIN**2 / (1 - _BIAS_GAIN))
    return untaught(paces, basis, MEAN_VARIANCE)


def _lab_alone(found: Evidence, features: int) -> Regression:
    smoothed = Pace(found.noise, max(found.offset_drift, 1e-3), 0.0, tuple(found.transients))
    paces = {LAST_LAB: Pace(1e-4, 1.0), LAB_ALONE: smoothed}
    return untaught(paces, np.zeros((features, 0)), MEAN_VARIANCE)


def _gained(found: Evidence, intervals: float) -> float:
    """The variance that the offset and the transients gain in that time."""
    return float(found.transients @ (1 - fades(intervals) ** 2)) + found.offset_drift * intervals


def _growth(found: Evidence, delay: float, span: float) -> tuple[float, float]:
    """Of the variance, as a share of what it is just after a sample: in an interval, and at most.

    The most is what it would gain in twice the `span` of the log.
    """
    pace = _gained(found, delay + 1) / (delay + 1)
    fresh = found.noise + 0.3 * pace
    widest = float(np.clip(2 * _gained(found, span) / fresh, *_WIDESTS))
    return float(np.clip(pace / fresh, *_GROWTHS)), widest
