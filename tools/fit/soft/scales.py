"""The lab's results on the scales on which they can be modelled, with their mistakes found."""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from tools.fit.soft.likelihood import Hyperparameters, fit_hyperparameters
from tools.fit.soft.settings import FitSettings
from tools.fit.soft.training import TrainingSet

_ROUNDS = 4
_BULK, _BULK_SD = 0.8, 1.28  # a quantile of a normal error's size, which mistakes hardly move
_WORST_SHARE = 0.7  # a mistake's neighbours look half as wrong as it does


@dataclass(frozen=True)
class Scale:
    logarithmic: bool
    centre: float
    lab: Floats  # in sd from the centre, with the far ones pulled in
    ridge: Hyperparameters
    mistakes: Mask
    cost: float  # the ridge's, in the lab's own unit, so that scales can be compared


def scales_for(
    training: TrainingSet, terms: Floats, groups: Floats, settings: FitSettings
) -> list[Scale]:
    """The linear scale, and the logarithmic if it does about as well. The likelier comes first."""
    linear = _scale(training, terms, groups, settings, logarithmic=False)
    if training.results.value.min() <= 0:
        return [linear]
    other = _scale(training, terms, groups, settings, logarithmic=True)
    if other.cost > linear.cost + settings.logarithm_margin:
        return [linear]
    return sorted([linear, other], key=lambda scale: scale.cost)


def _scale(
    training: TrainingSet, terms: Floats, groups: Floats, settings: FitSettings, logarithmic: bool
) -> Scale:
    """Each result is held against what all the others imply: its leave-one-out residual."""
    values = np.log(training.results.value) if logarithmic else training.results.value
    centre, spread = float(values.mean()), float(values.std()) or 1.0
    lab, mistakes = (values - centre) / spread, np.zeros(len(values), dtype=bool)
    ridge = fit_hyperparameters(lab, training, terms, groups, settings)
    for _ in range(_ROUNDS):
        precisions = ridge.precision.diagonal()
        residuals = ridge.duals / precisions
        sizes = np.abs(residuals) * np.sqrt(precisions)
        sizes /= max(float(np.quantile(sizes, _BULK)) / _BULK_SD, 1e-9)
        if sizes.max() < settings.robust_sd:
            break
        wild = sizes > max(settings.mistake_sd, _WORST_SHARE * sizes.max())
        excess = 1 - settings.robust_sd / np.maximum(sizes, settings.robust_sd)
        lab, mistakes = lab - (wild if wild.any() else excess) * residuals, mistakes | wild
        ridge = fit_hyperparameters(lab, training, terms, groups, settings)
        if not wild.any():
            break
    jacobian = len(values) * np.log(spread) + (values.sum() if logarithmic else 0.0)
    return Scale(logarithmic, centre, lab, ridge, mistakes, ridge.cost + float(jacobian))
