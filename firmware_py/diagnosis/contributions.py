"""Which symptom best explains an abnormal plant: reconstruction-based contributions.

The largest residual is a poor guide, as one bad tag upsets every residual that leans on it. A tag
is blamed by how much of the score would go if it alone were free to be wrong: with m the running
mean and P its precision, (P m)_i^2 / P_ii. Other tags are evidence by what they explain after that.
"""

import numpy as np

from firmware_py.core.arrays import Floats, Mask, some
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis.baseline import Baseline
from firmware_py.diagnosis.knowledge import CHANGES, RELATIONS
from firmware_py.diagnosis.settings import DEFAULTS, Settings

_TOKEN = 1e-6  # a share that any abnormal step outweighs


def along(features: Floats, directions: Floats) -> Floats:
    """The features (..., N) along each row of unit `directions` (..., N, N), in sd."""
    sizes: Floats = (directions @ features[..., None])[..., 0]
    return sizes


def _largest(sizes: Floats) -> Floats:
    """Of (..., N), the entry of each column that is farthest from zero."""
    flat = sizes.reshape(-1, sizes.shape[-1])
    largest: Floats = flat[np.abs(flat).argmax(axis=0), np.arange(flat.shape[1])]
    return largest


def faulty_tags(departures: Floats, precision: Floats) -> Mask:
    """Few tags without which the rest are as near to health as usual, by forward selection."""
    precision, faulty = precision.copy(), np.zeros(len(departures), dtype=bool)
    weighted = precision @ departures
    distance = departures @ weighted
    for remaining in range(len(departures), 0, -1):
        if distance <= remaining:
            break
        contributions = weighted * weighted / np.where(faulty, np.inf, precision.diagonal())
        tag = int(contributions.argmax())
        if not contributions[tag] > 0:
            break
        faulty[tag], distance = True, distance - contributions[tag]
        slopes = precision[tag] / precision[tag, tag]
        weighted -= slopes * weighted[tag]
        precision -= slopes[:, None] * precision[tag]
    return faulty


def strongest(
    deviations: Floats, settings: Settings, suspect: int | None = None
) -> list[tuple[int, float]]:
    """The suspect, which by default is the farthest out, and then others that stand out."""
    sizes = deviations.tolist()
    suspect = int(np.abs(deviations).argmax()) if suspect is None else suspect
    others = [i for i, size in enumerate(sizes) if abs(size) > settings.evident_sd and i != suspect]
    others.sort(key=lambda i: -abs(sizes[i]))
    return [(i, sizes[i]) for i in (suspect, *others[: settings.most_others])]


class Contributions:
    _KEPT = Kept(shares="_shares", deviations="_deviations")

    def __init__(self, size: int, settings: Settings = DEFAULTS) -> None:
        self._settings = settings
        self._shares, self._deviations = np.zeros((2, size))

    def forget(self) -> None:
        self._shares[:] = 0.0

    def start_afresh(self) -> None:
        """After a gap, in which it may have been mended, the suspect stands only until the next."""
        self._shares = _TOKEN * self._shares / (self._shares.max() or 1.0)

    def observe(self, baseline: Baseline, means: Floats) -> int | None:
        """Take in an abnormal step. Returns the tag, if one alone breaks the relations."""
        features = baseline.features(means)
        sizes = along(features, baseline.directions)
        if baseline.lasting is not None:  # a bias is soon among the earlier readings too
            later = along(features[CHANGES], baseline.later_directions)
            np.copyto(sizes[CHANGES], later, where=np.abs(later) > np.abs(sizes[CHANGES]))
        explained = sizes * sizes / baseline.limits[..., None]
        self._shares = self._settings.contribution_fading * self._shares + explained.sum(
            axis=(0, 1)
        )
        suspect, kind = int(self._shares.argmax()), min(RELATIONS, len(features) - 1)
        directions = baseline.directions[kind]
        rest = features[kind] - sizes[kind, :, suspect, None] * directions[:, suspect]
        self._deviations = _largest(along(rest, directions))
        self._deviations[suspect] = _largest(sizes)[suspect]
        if kind != RELATIONS or len(self._shares) < 3:  # two tags cannot outvote each other
            return None
        whole = (features[kind] ** 2).sum(axis=-1) / baseline.limits[kind]
        left = (whole[:, None] - explained[kind]).max(axis=0)
        best, second = np.argsort(left)[:2].tolist()
        clear = left[second] > max(1, self._settings.runner_up * left[best])
        return best if left[best] < 1 and clear else None

    def take(self, deviations: Floats) -> None:
        """Take in an abnormal step at which these, in sd, show more than the running means do."""
        self._shares, self._deviations = deviations * deviations, deviations

    def ranked(self) -> list[tuple[int, float]]:
        """The suspect, then others that stand out, each with its sd from what the rest imply."""
        if not some(self._shares):
            return []
        return strongest(self._deviations, self._settings, int(self._shares.argmax()))

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
