"""Each machine's offsets, and the machines that differ from their peers.

A machine differs if an offset, or the scatter of a signal about what the others imply, is an
outlier among the peers' by a Student-t prediction interval. The interval allows for the number of
machines and signals that are tested, so about one healthy fleet in a hundred has a machine named.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from firmware_py.core.arrays import Floats, Mask
from firmware_py.stages.offsets import Peers
from tools.fit.instances.regression import Observations, pooled_regression

FEWEST_COMPARED = 4  # machines; of fewer, none can be said to be the odd one
_FALSE_RATE, _MENTION_RATE = 0.01, 0.1  # of healthy fleets
_SUSPECT_SD = 4.0  # by the median absolute deviation; such machines do not count as peers
_LEAST_SPREAD = 0.25  # of the sd within a machine; a smaller difference is of no consequence
_LEAST_SCATTER_SPREAD = 0.08  # of the logarithm of the scatter, likewise
_LEARNING_SHARE, _LEARNING_STEPS = 0.25, (30, 2000)  # of the rows that a peer was fitted on
_LEARNING_RESULTS = 5
_MOST_TOLD = 4  # findings for one machine


@dataclass(frozen=True)
class PeerReview:
    peers: Peers
    offsets: dict[str, Floats]
    differing: dict[str, str]  # in what, in words
    unusual: dict[str, str]  # far from the others, but not beyond chance
    within: Floats  # the sd of each quantity within a machine

    def of(
        self, readings: Sequence[str] | None, outputs: Sequence[str]
    ) -> tuple[Peers, dict[str, Floats]]:
        """For a model with these readings, or else for a soft sensor's one output."""
        peers, none = self.peers, np.zeros(0)
        if readings is None:
            peers = replace(peers, inputs=(), centre=none, scale=none, knots=none)
            return replace(peers, names=tuple(outputs), weights=peers.weights[:1]), self.offsets
        kept = [peers.names.index(name) for name in readings]
        peers = replace(peers, spread=peers.spread[kept], limit=peers.limit[kept])
        offsets = {instance: values[kept] for instance, values in self.offsets.items()}
        return replace(peers, names=tuple(readings), weights=peers.weights[:, kept]), offsets


def compare_machines(
    seen: Mapping[str, Observations],
    names: Sequence[str],
    inputs: Sequence[str],
    of_lab: bool,
    suspects: Collection[str] = (),
) -> PeerReview:
    """`suspects` are already known to differ, so they are not among the peers."""
    first = _compared(seen, names, inputs, of_lab, suspects)
    if first.differing.keys() <= set(suspects):
        return first
    return _compared(seen, names, inputs, of_lab, {*suspects, *first.differing})


def _compared(
    seen: Mapping[str, Observations],
    names: Sequence[str],
    inputs: Sequence[str],
    of_lab: bool,
    suspects: Collection[str],
) -> PeerReview:
    trusted = np.array([instance not in suspects for instance in seen])
    regression = pooled_regression([seen[i] for i in seen if i not in suspects], not of_lab)
    residuals = [regression.residuals(own) for own in seen.values()]
    levels = np.array([np.median(own, axis=0) if of_lab else own.mean(axis=0) for own in residuals])
    residuals = [own - level for own, level in zip(residuals, levels, strict=True)]
    within = np.median([own.std(axis=0) for own in residuals], axis=0)
    least = np.maximum(_LEAST_SPREAD * within, 1e-9 * np.abs(levels).max(axis=0) + 1e-300)
    scatter = _log_scatter(residuals, trusted, within)
    by_level = _Population.without_suspects(levels, trusted, least)
    by_scatter = _Population.without_suspects(scatter, trusted, _LEAST_SCATTER_SPREAD)

    differing, unusual = {}, {}
    for k, instance in enumerate(seen):
        found = _offsets_beyond(by_level, levels[k], names, _FALSE_RATE)
        excess = scatter[k] - by_scatter.mean
        for j in (excess > by_scatter.limit(_FALSE_RATE)).nonzero()[0].tolist():
            found.append(f"{names[j]} scatters {math.exp(excess[j]):.1f} times as much as theirs")
        if found:
            differing[instance] = "; ".join(found[:_MOST_TOLD])
        elif found := _offsets_beyond(by_level, levels[k], names, _MENTION_RATE):
            unusual[instance] = "; ".join(found[:_MOST_TOLD])

    is_off = np.abs(levels - by_level.mean) > by_level.limit(_FALSE_RATE)
    sound = _Population.of(levels, ~is_off, least)
    # A lab's offset is a fact, which the estimate should follow. A reading's may be a fault.
    offsets = np.where(is_off & (not of_lab), 0.0, levels - sound.mean)
    rows = int(np.median([len(own) for own in residuals]))
    steps = int(np.clip(_LEARNING_SHARE * rows, *_LEARNING_STEPS))
    peers = Peers(
        names=tuple(names),
        spread=sound.sd,
        limit=np.nan_to_num(sound.limit(_FALSE_RATE, machines=1), posinf=0.0),
        learning=_LEARNING_RESULTS if of_lab else steps,
        settling=rows,
        inputs=tuple(inputs),
        centre=regression.centre,
        scale=regression.scale,
        knots=regression.knots,
        weights=np.vstack([sound.mean, regression.steady_weights()]),
        marker="",
    )
    by_instance = dict(zip(seen, offsets, strict=True))
    return PeerReview(peers, by_instance, differing, unusual, np.maximum(within, least))


@dataclass(frozen=True)
class _Population:
    """The peers' values of M quantities."""

    mean: Floats
    sd: Floats
    size: Floats  # the number of peers behind each
    machines: int  # that are tested against it

    @classmethod
    def of(cls, values: Floats, peers: Mask, least_sd: Floats | float) -> "_Population":
        size, mean = peers.sum(axis=0), np.mean(values, axis=0, where=peers)
        variance = np.sum((values - mean) ** 2, axis=0, where=peers) / np.maximum(size - 1, 1)
        return cls(mean, np.maximum(np.sqrt(variance), least_sd), size, len(values))

    @classmethod
    def without_suspects(
        cls, values: Floats, trusted: Mask, least_sd: Floats | float
    ) -> "_Population":
        """An outlier among the peers would widen their sd, and so hide itself or another."""
        count, peers = len(values), np.repeat(trusted[:, None], values.shape[1], axis=1)
        if count >= FEWEST_COMPARED:
            apart = np.abs(values - np.median(values[trusted], axis=0))
            robust_sd = np.maximum(1.4826 * np.median(apart[trusted], axis=0), least_sd)
            place = (-apart).argsort(axis=0).argsort(axis=0)  # 0 for the furthest
            peers &= (place > 0) & ((apart <= _SUSPECT_SD * robust_sd) | (place >= count // 5))
        return cls.of(values, peers, least_sd)

    def limit(self, rate: float, machines: int | None = None) -> Floats:
        """Half the width of the prediction interval; inf if the peers are too few.

        Bonferroni's correction is for both sides, and for the offsets and the scatters.
        """
        tests = 4 * (machines or self.machines) * len(self.mean)
        quantile = stdtrit(np.maximum(self.size - 1, 1), 1 - rate / tests)
        width = quantile * self.sd * np.sqrt(1 + 1 / self.size)
        return np.where(
            (self.size >= FEWEST_COMPARED - 1) & (self.machines >= FEWEST_COMPARED), width, np.inf
        )


def _offsets_beyond(
    peers: _Population, levels: Floats, names: Sequence[str], rate: float
) -> list[str]:
    offsets = levels - peers.mean
    return [
        f"{names[j]} is {abs(offsets[j]):.3g} {'above' if offsets[j] > 0 else 'below'} theirs, or "
        f"{abs(offsets[j]) / peers.sd[j]:.0f} times their sd"
        for j in (np.abs(offsets) > peers.limit(rate)).nonzero()[0].tolist()
    ]


def _log_scatter(residuals: Sequence[Floats], trusted: Mask, within: Floats) -> Floats:
    """(machines, M): of each signal's residual from what the other signals imply."""
    scaled = [own / np.where(within > 0, within, np.inf) for own in residuals]
    covariances = np.array([own.T @ own / len(own) for own in scaled])
    sizes = np.maximum(np.trace(covariances, axis1=1, axis2=2) / len(within), 1.0)
    pooled = (covariances / sizes[:, None, None])[trusted].mean(axis=0)
    precision = np.linalg.inv(pooled + 1e-6 * np.eye(len(within)))
    variances = np.einsum("ij,kjl,li->ki", precision, covariances, precision, optimize=True)
    scatter: Floats = np.log(np.maximum(variances / precision.diagonal(), 0.01)) / 2
    return scatter
