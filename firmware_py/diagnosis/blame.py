"""Which symptom best explains an abnormal plant.

The largest residual is a poor guide, as one bad tag upsets every residual that leans on it. A tag
is blamed by how much of the score would go if it alone were free to be wrong: with m the running
mean and P its precision, (P m)_i^2 / P_ii.
"""

import numpy as np

from firmware_py.core.arrays import Floats, some
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis.knowledge import CHANGES, RELATIONS
from firmware_py.diagnosis.normal import Normal

_FADING = 0.95  # a step. The jump with which a fault began says most, so it is long remembered
_MOST_EVIDENCE, _EVIDENT_SD = 4, 3.0
_RUNNER_UP = 2.0  # times what the best tag leaves unexplained, that the next best must leave


def along(features: Floats, directions: Floats) -> Floats:
    """The features (..., N) along each row of `directions` (..., N, N), in sd."""
    lengths = np.sqrt((directions * directions).sum(axis=-1)) + 1e-300
    sizes: Floats = (directions @ features[..., None])[..., 0] / lengths
    return sizes


class Blame:
    _KEPT = Kept(shares="_shares", deviations="_deviations")

    def __init__(self, size: int, lasting: Floats | None) -> None:
        self._lasting = lasting
        self._shares, self._deviations = np.zeros((2, size))

    def forget(self) -> None:
        self._shares[:] = self._deviations[:] = 0.0

    def observe(self, normal: Normal, means: Floats) -> int | None:
        """Take in an abnormal step. Returns the tag, if one alone breaks the relations."""
        features = normal.features(means)
        sizes = along(features, normal.whitening)
        if self._lasting is not None:  # a bias is soon among the earlier readings too
            later = along(features[CHANGES], self._lasting @ normal.whitening[CHANGES])
            np.copyto(sizes[CHANGES], later, where=np.abs(later) > np.abs(sizes[CHANGES]))
        explained = sizes * sizes / normal.limits[..., None]
        self._shares = _FADING * self._shares + explained.sum(axis=(0, 1))
        flat = explained.reshape(-1, len(self._shares))
        self._deviations = sizes.reshape(flat.shape)[flat.argmax(axis=0), np.arange(flat.shape[1])]
        if len(features) <= RELATIONS or flat.shape[1] < 3:  # two tags cannot outvote each other
            return None
        whole = (features[RELATIONS] ** 2).sum(axis=-1) / normal.limits[RELATIONS]
        left = (whole[:, None] - explained[RELATIONS]).max(axis=0)
        best, second = np.argsort(left)[:2].tolist()
        return best if left[best] < 1 and left[second] > max(1, _RUNNER_UP * left[best]) else None

    def ranked(self) -> list[tuple[int, float]]:
        """The suspect, then others that stand out, each with its sd from what the rest imply."""
        if not some(self._shares):
            return []
        order = np.argsort(-self._shares)[:_MOST_EVIDENCE]
        first, *others = zip(order.tolist(), self._deviations[order].tolist(), strict=True)
        return [first, *(each for each in others if abs(each[1]) > _EVIDENT_SD)]

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
