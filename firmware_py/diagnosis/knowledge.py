"""What learning leaves for the diagnoser: how healthy residuals look, and how each fault does.

A symptom's history is its running mean over each of `HORIZONS`. Whitened by how those means vary
in health, they make one vector of features, which is small in health in every direction.
"""

from dataclasses import dataclass, fields

import numpy as np

from firmware_py.core.arrays import Floats, Integers, Mask

HORIZONS = np.array([1.0, 5.0, 25.0])  # steps
_STILL_THERE = 0.7
SETTLING_STEPS = 5  # after a start, a gap or a change of phase, in which nothing is taken in


def completed(residuals: Floats, missing: Mask, precision: Floats) -> Floats:
    """Rows with what is missing put where the rest expect it. A zero would stand out among them."""
    whole = np.where(missing, 0.0, residuals)
    pull = precision[missing] @ whole.T
    whole.T[missing] = -np.linalg.solve(precision[missing][:, missing], pull)
    return whole


@dataclass(frozen=True)
class Knowledge:
    """P phases (one, if `phases` is empty), H horizons, N symptoms, F faults, K patterns, R axes.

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
    means: Floats  # (K, H * N)
    axes: Floats  # (K, R, H * N)
    spreads: Floats  # (K, R)
    rest: Floats  # (K,)
    sizes: Floats  # (K,): the fault's size at a scale of 1
    misfit_limits: Floats  # (K,)
    confusable: Integers  # (P, F, F): 1 where two faults cannot be told apart
    variables: tuple[str, ...]  # the M symptoms of the paper's method
    offsets: Floats  # (M,): healthy values, of variables that have no reference simulation
    thresholds: Floats  # (P, M)
    incidence: Floats  # (F, M)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        p, h, n, f = max(len(self.phases), 1), len(HORIZONS), len(self.symptoms), len(self.faults)
        k, m = self.rest.size, len(self.variables)
        r = self.spreads.size // max(k, 1)
        shapes = (
            (p, n), (p, h, n), (p, h, n, n), (p, h), (k, 2), (k, h * n), (k, r, h * n), (k, r),
            (k,), (k,), (k,), (p, f, f), (m,), (p, m), (f, m),
        )  # fmt: skip
        names = [each.name for each in fields(self) if each.type in (Floats, Integers)]
        return dict(zip(names, shapes, strict=True))

    def check(self) -> None:
        """Raises ValueError if the arrays do not fit together."""
        for name, shape in self.shapes().items():
            own = getattr(self, name)
            if not np.isfinite(own).all() or (own.shape != shape and (own.size or 0 not in shape)):
                raise ValueError(f"{name} must be finite numbers in the shape {shape}")
        most = (len(self.centre), len(self.faults))
        if self.owners.size and not ((self.owners >= 0) & (self.owners < most)).all():
            raise ValueError("owners must name a phase and a fault")

    def judge(self, phase: int, means: Floats) -> tuple[Floats, Floats]:
        """The features and the score of running means (..., H, N). A score over 1 is abnormal.

        The longest mean counts only while the next shorter still shows the same, or an alarm
        would outlast a large fault by several horizons.
        """
        whitening = self.whitening[phase]
        features = (means[..., None, :] @ whitening)[..., 0, :]
        lengths = (features * features).sum(axis=-1)
        shared = (means[..., -2, :] @ whitening[-1] * features[..., -1, :]).sum(axis=-1)
        still = np.maximum(shared / _STILL_THERE, 0.0) ** 2 / (lengths[..., -1] + 1e-300)
        lengths[..., -1] = np.minimum(lengths[..., -1], still)
        return features, (lengths / self.limits[phase]).max(axis=-1)
