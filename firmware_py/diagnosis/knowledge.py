"""What learning leaves for the diagnoser: how healthy residuals look, and how each fault does.

There are up to three kinds of residual, each with an entry for every symptom:

- changes: from what the estimator predicted a step before. Every diagnosis has these.
- relations: from the usual level at these inputs. Whitened, they test each tag against the rest.
- points: from the nearest operating point of the healthy log.

A prediction follows a slow fault, so a diagnosis with no model of the plant needs the last two,
which are its `Levels`. A residual's history is its running mean (EWMA) over each of
`HORIZONS`. Whitened by how those means vary in health they are features, whose squared length is
the Mahalanobis distance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from firmware_py.core.arrays import Floats, Integers
from firmware_py.core.estimator import Signals

HORIZONS = np.array([1.0, 5.0, 25.0])  # steps
MIDDLE = 1  # of the horizons: it has little noise, and yet soon takes in a sudden change
CHANGES, RELATIONS, POINTS = range(3)
SETTLING_STEPS = 5  # after a start, a gap or a change of phase, in which no change is taken in
_LEEWAY = 0.1  # of an input's range, over which what was learned is trusted to hold
STILL_THERE = 0.7  # of the longest mean, that the next shorter must show
Shapes = dict[str, tuple[int, ...]]


def check_shapes(record: object, shapes: Shapes) -> None:
    """Raises ValueError."""
    for name, shape in shapes.items():
        own = getattr(record, name)
        if not np.isfinite(own).all() or (own.shape != shape and (own.size or 0 not in shape)):
            raise ValueError(f"{name} must be finite numbers in the shape {shape}")


@dataclass(frozen=True)
class Levels:
    """Where the N readings of a healthy log lay, for its U inputs. H horizons, C points."""

    weights: Floats  # (U + 1, N): the usual readings are [inputs, 1] @ weights
    points: Floats  # (C, N): operating points, as relations
    nearness: Floats  # (N,): the weight of each reading's squared distance from a point
    whitening: Floats  # (2, H, N, N), of relations and of points
    limits: Floats  # (2, H)
    spread: Floats  # (N,): each reading's sd
    lasting: Floats  # (N, N): row i is what a lasting bias of 1 on reading i adds to the changes
    grain: Floats  # (N,): what each was rounded to, or 0
    rest: Floats  # (N,): its commonest value, which may be round for another reason
    patience: Integers  # (N,): steps for which each may go without a value
    views: Floats  # (V, U): each input, then any sum of inputs that stayed nearly constant
    familiar: Floats  # (2, V): the lowest and highest of `views @ inputs`, with some leeway
    dense: Floats | None = None  # (2, V): and the range that had many rows. Version 2 has none
    inputs: tuple[str, ...] | None = None  # the tag behind each of the U; in version 2, the asset's

    def check(self, n: int, u: int) -> None:
        """Raises ValueError if the arrays do not fit so many readings and inputs."""
        h, vectors = len(HORIZONS), ("nearness", "spread", "grain", "rest", "patience")
        shapes: Shapes = {
            "weights": (u + 1, n),
            "points": (max(len(self.points), 1), n),
            "whitening": (2, h, n, n),
            "limits": (2, h),
            "lasting": (n, n),
            "views": (len(self.views), u),
            "familiar": (2, len(self.views)),
        }
        if self.dense is not None:
            shapes["dense"] = shapes["familiar"]
        check_shapes(self, shapes | dict.fromkeys(vectors, (n,)))
        if self.spread.min() <= 0 or self.limits.min() <= 0:
            raise ValueError("spread and limits must be above 0")

    def usual(self, inputs: Floats) -> Floats:
        usual: Floats = inputs.dot(self.weights[:-1]) + self.weights[-1]
        return usual


def measured(means: Floats, whitening: Floats) -> tuple[Floats, Floats]:
    """The features of running means (..., H, T, N), and their squared lengths (..., H, T).

    The longest mean counts only while the next shorter still shows the same, or an alarm would
    outlast a large fault by several horizons.
    """
    features = means @ whitening
    lengths = (features * features).sum(axis=-1)
    shorter = means[..., -2, :, :] @ whitening[..., -1, :, :]
    shared = (shorter * features[..., -1, :, :]).sum(axis=-1)
    longest = lengths[..., -1, :]
    still = np.maximum(shared / STILL_THERE, 0.0) ** 2 / (longest + 1e-300)
    np.minimum(longest, still, out=longest)
    return features, lengths


def with_leeway(ranges: Floats) -> Floats:
    """Lows and highs (2, V), each a little farther out. A constant is allowed its rounding."""
    leeway = _LEEWAY * (ranges[1] - ranges[0]) + 1e-6 * np.abs(ranges).max(axis=0)
    return np.array([ranges[0] - leeway, ranges[1] + leeway])


def from_nearest(relations: Floats, points: Floats, nearness: Floats) -> Floats:
    """Rows (..., N), each less the point that is nearest in what it has. NaN stays NaN."""
    known = np.isfinite(relations)
    distances = (known * nearness) @ (points * points).T
    distances -= 2 * (np.where(known, relations, 0.0) * nearness) @ points.T
    away: Floats = relations - points[distances.argmin(axis=-1)]
    return away


@dataclass(frozen=True)
class VisitLimits:
    """For whole visits to each of the P phases of a batch, whose N relations have R wide axes.

    The features are the mean relations, whitened as their longest running mean is, and then shrunk
    along the axes A on which healthy visits differed: f - f A' A.
    """

    axes: Floats  # (P, R, N)
    limits: Floats  # (P,), of the features' squared length; 0 if a phase had too few visits
    lengths: Floats  # (P, 3): the shortest, usual and longest in steps; the ends are 0 if free
    least_variance: float  # of the features, in any direction

    def check(self, n: int) -> None:
        """Raises ValueError."""
        p = max(len(self.limits), 1)
        r = max(self.axes.size // (p * n), 1)
        check_shapes(self, {"axes": (p, r, n), "limits": (p,), "lengths": (p, 3)})
        shortest, usual, longest = self.lengths.T
        in_order = (longest == 0) | ((shortest > 0) & (shortest < usual) & (usual < longest))
        if not (
            in_order.all() and usual.min() > 0 <= self.limits.min() and self.least_variance > 0
        ):
            raise ValueError("the limits of its batches do not fit together")


@dataclass(frozen=True)
class Knowledge:
    """P phases (one, if `phases` is empty), H horizons, N symptoms, F faults, K patterns, R axes.

    Faults are told apart by D features: H * N of the changes, and as many of any relations.
    A pattern is one way in which a fault shows in one phase. At `scale` times its usual size the
    features are Gaussian, about scale * mean, with the unit variance of health plus scale^2 times
    the pattern's own: `spreads` along its `axes`, and `rest` in other directions.
    """

    symptoms: tuple[str, ...]
    phases: tuple[str, ...]
    faults: tuple[str, ...]
    centre: Floats  # (P, N)
    sd: Floats  # (P, H, N)
    whitening: Floats  # (P, H, N, N)
    limits: Floats  # (P, H), of the squared length of one horizon's features
    owners: Integers  # (K, 2): a pattern's phase and fault
    means: Floats  # (K, D)
    axes: Floats  # (K, R, D)
    spreads: Floats  # (K, R)
    rest: Floats  # (K,)
    sizes: Floats  # (K,): the fault's size at a scale of 1
    misfit_limits: Floats  # (K,)
    confusable: Integers  # (P, F, F): 1 where two faults cannot be told apart
    variables: tuple[str, ...]  # the M symptoms of the paper's method
    offsets: Floats  # (M,): healthy values, of variables that are not simulated
    thresholds: Floats  # (P, M)
    incidence: Floats  # (F, M)
    version: int = 1  # of its file. From 2 on, an alarm is held through an episode
    rows: int = 0  # of health that it was learned from, if that is known
    levels: Levels | None = None
    schedule: Floats | None = None  # (P, B, M): `thresholds` for each span of a phase's age
    visits: VisitLimits | None = None

    @cached_property
    def derived(self) -> dict[object, Any]:
        """Arrays that follow from it, kept here so that the assets that share it share them."""
        return {}

    @property
    def width(self) -> int:
        """D."""
        return len(HORIZONS) * len(self.symptoms) * (2 if self.levels else 1)

    def shapes(self) -> Shapes:
        p, h, n, f = max(len(self.phases), 1), len(HORIZONS), len(self.symptoms), len(self.faults)
        k, m = self.rest.size, len(self.variables)
        r = self.spreads.size // max(k, 1)
        shapes: Shapes = {
            "centre": (p, n),
            "sd": (p, h, n),
            "whitening": (p, h, n, n),
            "limits": (p, h),
            "owners": (k, 2),
            "means": (k, self.width),
            "axes": (k, r, self.width),
            "spreads": (k, r),
            "rest": (k,),
            "sizes": (k,),
            "misfit_limits": (k,),
            "confusable": (p, f, f),
            "offsets": (m,),
            "thresholds": (p, m),
            "incidence": (f, m),
        }
        if self.schedule is not None:
            shapes["schedule"] = (p, max(self.schedule.size // max(p * m, 1), 1), m)
        return shapes

    def check(self) -> None:
        """Raises ValueError if the arrays do not fit together."""
        check_shapes(self, self.shapes())
        most = (len(self.centre), len(self.faults))
        if self.owners.size and not ((self.owners >= 0) & (self.owners < most)).all():
            raise ValueError("owners must name a phase and a fault")
        if self.levels and self.phases:
            raise ValueError("levels do not go with phases")
        if self.visits:
            if not self.levels:
                raise ValueError("visits need levels")
            self.visits.check(len(self.symptoms))

    def check_for(self, signals: Signals) -> None:
        """Raises ValueError also if it was learned for another asset than this."""
        self.check()
        if self.phases and self.phases != signals.modes:
            raise ValueError(f"it was learned for the phases {', '.join(self.phases)}")
        if self.levels:
            if self.symptoms != signals.readings:
                raise ValueError("it was learned for other readings; fit both files at once")
            inputs = signals.inputs if self.levels.inputs is None else self.levels.inputs
            if not set(inputs) <= set(signals.inputs):
                raise ValueError("it was learned for other inputs; fit both files at once")
            self.levels.check(len(signals.readings), len(inputs))

    def judge(self, phase: int, means: Floats) -> tuple[Floats, Floats]:
        """The features and the score of the changes' running means (..., H, N)."""
        features, lengths = measured(means[..., None, :], self.whitening[phase])
        return features[..., 0, :], (lengths[..., 0] / self.limits[phase]).max(axis=-1)
