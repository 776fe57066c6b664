"""From hyperparameters to the candidates that a gateway runs."""

from dataclasses import replace

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.soft.features import RbfFeatures
from firmware_py.soft.gaussian_process import Process, empty_window
from firmware_py.soft.regression import ProcessNoise, Regression, untaught
from tools.fit.soft.likelihood import (
    MEAN_VARIANCE,
    Hyperparameters,
    squared_distances,
    squared_exponential,
)
from tools.fit.soft.scales import Scale
from tools.fit.soft.settings import FitSettings

PROCESS, LAB_ALONE = "Gaussian process", "the lab, smoothed"
# Of the scatter: a direction that moves the estimate by less is left out, and all that are left
# out are made up for if together they move it by more than the second.
_NEGLIGIBLE, _MATTERING = 1e-4, 0.5
_LEAST_DRIFT = 1e-3  # of the lab alone, which must follow a plant that the log showed still


def gram(points: Floats, centres: Floats) -> Floats:
    """(points, centres): the height of each radial basis function at each point."""
    return squared_exponential(squared_distances(points, centres))[0]


class CandidateMaker:
    """For one set of features: the `terms` (results, terms), and then the RBF features on them."""

    def __init__(
        self, terms: Floats, rbf: RbfFeatures, batched: bool, settings: FitSettings
    ) -> None:
        self._terms, self._batched, self._settings = terms, batched, settings
        self._heights = gram(terms[:, rbf.terms] * rbf.inverse_lengths, rbf.centres)
        sizes, shapes = np.linalg.eigh(gram(rbf.centres, rbf.centres))
        self._whitening = shapes / np.sqrt(np.maximum(sizes, 1e-7))  # Nyström's approximation

    def regression(self, name: str, found: Hyperparameters, scale: Scale) -> Regression:
        """It comes at each of the rates."""
        basis, left_out = self._basis(found)
        explained = float((np.hstack([self._terms, self._heights]) @ basis).var(axis=0).sum())
        own = ProcessNoise(found.noise + left_out, found.offset_drift, 0.0, tuple(found.transients))
        step, candidates = found.scatter + found.gained(1.0), {}
        for rate, share, _ in self._settings.rates:
            if self._batched:
                of_a_batch = own.transients[-1] + self._settings.batch_intervals * share * step
                transients = (*own.transients[:-1], of_a_batch)
                noise = replace(own, transients=transients, batch_drift=share * step)
            else:
                weight_drift = share * step / max(explained, 0.1 * step)
                offset_drift = max(own.offset_drift, share * step / 2)
                noise = replace(own, weight_drift=weight_drift, offset_drift=offset_drift)
            candidates[f"{name}, {rate}"] = noise
        return _centred(untaught(candidates, basis, MEAN_VARIANCE), scale)

    def lab_alone(self, found: Hyperparameters, scale: Scale) -> Regression:
        drift = 0.0 if self._batched else max(found.offset_drift, _LEAST_DRIFT)
        noise = ProcessNoise(found.noise, drift, 0.0, tuple(found.transients))
        noise = replace(noise, batch_drift=_LEAST_DRIFT) if self._batched else noise
        no_basis = np.zeros((self._terms.shape[1] + self._heights.shape[1], 0))
        return _centred(untaught({LAB_ALONE: noise}, no_basis, MEAN_VARIANCE), scale)

    def process(self, found: Hyperparameters, axes: Floats, scale: Scale) -> Process:
        """`axes` (terms, axes) are those of the kernel, in the length scales that were expected."""
        basis, left_out = self._basis(replace(found, curvature=0.0))
        metric = np.zeros((len(basis), axes.shape[1]))
        metric[: len(axes)] = axes * found.inverse_lengths
        return Process(
            PROCESS,
            scale.logarithmic,
            metric,
            basis,
            found.curvature,
            found.noise + left_out,
            found.offset_drift,
            found.transients,
            *empty_window(self._settings.window, axes.shape[1], basis.shape[1]),
        )

    def _basis(self, found: Hyperparameters) -> tuple[Floats, float]:
        """The few directions in which the weights move the estimate most, and the variance left.

        If some that matter must be left out, one is added for what the results make of them.
        """
        root, of_rbf = np.sqrt(found.weights), self._whitening * np.sqrt(found.curvature)
        moved = np.hstack([self._terms * root, self._heights @ of_rbf])
        _, sizes, directions = np.linalg.svd(moved - moved.mean(axis=0), full_matrices=False)
        variances = sizes**2 / len(moved)
        mattering = int(np.count_nonzero(variances > _NEGLIGIBLE * found.scatter))
        kept = min(max(1, mattering), self._settings.most_weights)
        directions, rest = np.split(directions, [kept])
        if variances[kept:].sum() > _MATTERING * found.scatter:
            implied = rest @ (moved.T @ found.duals) @ rest
            directions = np.vstack([directions, implied / np.linalg.norm(implied)])
        on_terms, on_rbf = np.split(directions.T, [len(root)])
        left_out = float((variances / (1 + sizes**2 / found.scatter))[kept:].sum())
        return np.vstack([root[:, None] * on_terms, of_rbf @ on_rbf]), left_out


def _centred(regression: Regression, scale: Scale) -> Regression:
    regression.mean[:, regression.basis.shape[1]] = scale.centre  # the offset
    return replace(regression, logarithmic=scale.logarithmic)
