"""Array types, and the snapshot: everything a stateful object keeps, as named plain arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Snapshot = Mapping[str, NDArray[Any]]


some = np.count_nonzero  # as `.any()`, at a quarter of its cost on the short arrays of a step


def take(owner: object, names: tuple[str, ...]) -> Snapshot:
    """Copy the named attributes, arrays or scalars, into a snapshot."""
    return {name.lstrip("_"): np.array(getattr(owner, name)) for name in names}


def put(owner: object, names: tuple[str, ...], snapshot: Snapshot) -> None:
    """Undo `take`. Raises ValueError if the snapshot is of a model of another size."""
    for name in names:
        current, key = getattr(owner, name), name.lstrip("_")
        if key not in snapshot or snapshot[key].shape != np.shape(current):
            raise ValueError(f"the snapshot has no '{key}' of shape {np.shape(current)}")
        saved = snapshot[key]
        setattr(owner, name, saved.copy() if isinstance(current, np.ndarray) else saved.item())


def nest(**parts: Snapshot) -> Snapshot:
    """Join the snapshots of an object's parts under their names."""
    return {f"{part}.{key}": array for part, own in parts.items() for key, array in own.items()}


def part(snapshot: Snapshot, name: str) -> Snapshot:
    """Undo `nest` for one part."""
    prefix = f"{name}."
    return {key[len(prefix) :]: array for key, array in snapshot.items() if key.startswith(prefix)}
