"""The snapshot: everything that a stateful object keeps, as named plain arrays.

Checkpoints store snapshots, so a key is part of a stored format: once released it keeps its name,
its shape and its meaning. A class declares its keys with `Kept`, and joins the snapshots of its
parts with `nest`. New keys and parts may be added; `overlay` lets them start fresh when an older
snapshot is resumed.
"""

import zlib
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Snapshot = Mapping[str, NDArray[Any]]


class Kept:
    """The state of a class, as `key="attribute"`. Each attribute is an array or a scalar."""

    def __init__(self, **attributes: str) -> None:
        self._attributes = attributes

    def take(self, owner: object) -> Snapshot:
        return {key: np.array(getattr(owner, name)) for key, name in self._attributes.items()}

    def put(self, owner: object, snapshot: Snapshot) -> None:
        """Undo `take`. Raises ValueError if the snapshot is of a model of another size."""
        for key, name in self._attributes.items():
            current = getattr(owner, name)
            if key not in snapshot or snapshot[key].shape != np.shape(current):
                raise ValueError(f"the snapshot has no '{key}' of shape {np.shape(current)}")
            saved = snapshot[key]
            setattr(owner, name, saved.copy() if isinstance(current, np.ndarray) else saved.item())

    def take_each(self, owners: Sequence[object]) -> Snapshot:
        """Of like objects, whose attributes are scalars: an array has an entry for each."""
        return {
            key: np.array([getattr(owner, name) for owner in owners])
            for key, name in self._attributes.items()
        }

    def put_each(self, owners: Sequence[object], snapshot: Snapshot) -> None:
        """Undo `take_each`. Raises ValueError if the snapshot is of another number of them."""
        for key, name in self._attributes.items():
            for owner, value in zip(owners, snapshot[key].tolist(), strict=True):
                setattr(owner, name, value)

    def attributes(self, snapshot: Snapshot) -> dict[str, NDArray[Any]]:
        """Undo `take` for an immutable record: the keywords from which to make a new one."""
        return {name: snapshot[key].copy() for key, name in self._attributes.items()}


class Packed:
    """A snapshot that is seldom needed, such as that of a new estimator, which is mostly zeros."""

    def __init__(self, snapshot: Snapshot) -> None:
        arrays = {k: a for k, a in snapshot.items() if _is_numeric_array(a)}
        self._others = {key: value for key, value in snapshot.items() if key not in arrays}
        self._layout = _shared(tuple((k, a.dtype, a.shape, a.size) for k, a in arrays.items()))
        self._data = zlib.compress(b"".join(array.tobytes() for array in arrays.values()), 1)

    def unpacked(self) -> dict[str, NDArray[Any]]:
        data, start, snapshot = zlib.decompress(self._data), 0, dict(self._others)
        for key, dtype, shape, size in self._layout:
            snapshot[key] = np.frombuffer(data, dtype, size, start).reshape(shape).copy()
            start += size * dtype.itemsize
        return snapshot


def _is_numeric_array(value: object) -> bool:
    """A user's own estimator may put anything in its snapshot."""
    return type(value) is np.ndarray and value.dtype.kind in "biuf"


@lru_cache(maxsize=16)
def _shared(layout: tuple[Any, ...]) -> tuple[Any, ...]:
    """The first that was equal to it, so that like assets keep one copy of their keys."""
    return layout


def nest(**parts: Snapshot) -> Snapshot:
    """Join the snapshots of an object's parts under their names."""
    return {f"{part}.{key}": array for part, own in parts.items() for key, array in own.items()}


def part(snapshot: Snapshot, name: str) -> Snapshot:
    """Undo `nest` for one part."""
    prefix = f"{name}."
    return {key[len(prefix) :]: array for key, array in snapshot.items() if key.startswith(prefix)}


def overlay(saved: Snapshot, fresh: Snapshot) -> Snapshot:
    """The keys of `fresh`, each with its saved array if there is one."""
    return {key: saved.get(key, array) for key, array in fresh.items()}


def without(snapshot: Snapshot, parts: Collection[str]) -> Snapshot:
    prefixes = tuple(f"{name}." for name in parts)
    return {key: array for key, array in snapshot.items() if not key.startswith(prefixes)}
