"""Room for what wandered in the healthy log, as that will go on wandering.

Wander is the part of a variance that lies between blocks of the log. Each function here widens the
limits only in the directions that had it, so a loose relation does not hide a fault in a close one.
The rows are in each signal's sd. `unexplained` is each relation less what the others imply.
"""

import numpy as np

from firmware_py.core.arrays import Floats
from tools.fit.diagnosis.settings import FitSettings, Margins
from tools.fit.diagnosis.spread import FOLDS, block_means

_BLOCKS = 20
_MOST_SLOW = 0.5  # for one signal, so that a few that only wander do not speak for the plant


def own_room(unexplained: Floats, settings: FitSettings) -> Floats:
    """For each signal, the variance by which it may stray from the others."""
    by_chance = np.diff(unexplained, axis=0).var(axis=0) / 2 * _BLOCKS / len(unexplained)
    wander = np.maximum((block_means(unexplained, _BLOCKS) ** 2).mean(axis=0) - by_chance, 0.0)
    room = wander + (wander / settings.own_wander) ** 4
    return np.asarray(np.minimum(room, settings.most_own_room))


def apportioned(room: Floats, covariance: Floats) -> Floats:
    """Twin signals that part both show it, and must not each be given the whole room."""
    precision = np.linalg.inv(covariance)
    implied = (precision / precision.diagonal()[:, None]) ** 2 @ room
    return np.asarray(room * room / (implied + 1e-300))


def shared_room(relations: Floats, covariance: Floats, settings: FitSettings) -> Floats:
    """The covariance by which the operating point may go on along the ways that it went."""
    room = np.zeros_like(covariance)
    for blocks, usual_share, power in settings.shared_wander:
        means = block_means(relations, blocks)
        slow, ways = np.linalg.eigh(means.T @ means / blocks)
        share = slow / ((covariance @ ways * ways).sum(axis=0) + 1e-9)
        factors = np.minimum((share / usual_share) ** power, settings.most_shared_room)
        room += ways * slow * factors @ ways.T
    return room


class Restlessness:
    """How much the plant wandered between fifths of the log: as a whole, and in each direction."""

    def __init__(
        self, relations: Floats, unexplained: Floats, covariance: Floats, settings: FitSettings
    ) -> None:
        self._settings = settings
        variances, principal = np.linalg.eigh(covariance)
        fifths = block_means(relations, FOLDS)
        roaming = self._slow_share(fifths, covariance.diagonal())
        squares = np.einsum("ij,ij->j", unexplained, unexplained) / len(unexplained)
        straying = self._slow_share(block_means(unexplained, FOLDS), squares)
        # A load that wanders is no worry if the relations hold, nor a loose relation at one load.
        self.of_plant = float(np.sqrt(roaming.mean() * straying.mean()))
        self.of_load = float(roaming.mean())
        self._ways = np.vstack([np.eye(len(covariance)), principal.T])
        along = self._slow_share(fifths @ principal, variances)
        self._shares = np.concatenate([np.sqrt(roaming * straying), along])

    def _slow_share(self, fifths: Floats, variances: Floats) -> Floats:
        whole = np.maximum(variances, self._settings.least_sd**2)
        return np.asarray(np.minimum((fifths**2).mean(axis=0) / whole, _MOST_SLOW))

    def factor(self, share: float, margins: Margins) -> float:
        """The most by which a limit is widened, on a plant that is so restless."""
        return 1 + margins.restless * min(share / self._settings.restless_share, 1.0) ** 4

    def widened(self, whitening: Floats, most: float) -> Floats:
        """The whitening (H, N, N), with up to `most` times the variance in the restless ways."""
        settings, roots = self._settings, []
        shares = np.minimum(self._shares / settings.restless_share, 1.0) ** settings.restless_power
        for root in whitening:
            ways = self._ways @ root
            ways /= np.linalg.norm(ways, axis=1, keepdims=True)
            amounts, axes = np.linalg.eigh(ways.T * shares @ ways)
            roots.append(root @ (axes / np.sqrt(1 + (most - 1) * amounts.clip(0, 1)) @ axes.T))
        return np.array(roots)
