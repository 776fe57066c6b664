"""Which parts of a stored snapshot an asset can take up again."""

from collections.abc import Collection

import numpy as np

from firmware_py.core.snapshot import Snapshot, overlay, part, without
from firmware_py.stages import RESIZABLE

# Settings size these parts of a snapshot, and the estimator can go on when one starts afresh.
_SIZED_BY_SETTINGS = (
    "intake", "control", "monitor.health.probation", "monitor.health",
    *(f"monitor.{name}" for name in RESIZABLE), "monitor.estimator.archive",
    "monitor.estimator.history", "monitor.estimator.outlook", "monitor.estimator.learning",
)  # fmt: skip


def resumable(
    saved: Snapshot, fresh: Snapshot, changed: Collection[str]
) -> tuple[Snapshot, list[str]]:
    """The snapshot to restore, and the names of the parts in it that could not be kept.

    What `saved` lacks starts fresh, and so do the `changed` parts and those that a setting has
    resized. Raises ValueError if the rest does not fit.
    """
    lost = [name for name in changed if part(saved, name)]
    for name in _SIZED_BY_SETTINGS:
        if _misfit(part(without(saved, lost), name), part(fresh, name)):
            lost.append(name)
    snapshot = overlay(without(saved, lost), fresh)
    if key := _misfit(snapshot, fresh):
        raise ValueError(f"its {key} has another size")
    return snapshot, lost


def _misfit(saved: Snapshot, fresh: Snapshot) -> str | None:
    """The first key that both have, with other shapes."""
    return next((k for k in saved if k in fresh and saved[k].shape != np.shape(fresh[k])), None)
