"""The record of latched trips: a small file of its own, which no edit of a model can set aside.

A trip is filed under every name of its loop, so it is found again if any of them is unchanged. It
stays on file while the site has no such loop.
"""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from edge_agent.common.files import replacing

FORMAT_VERSION = 1


class Trip(msgspec.Struct, frozen=True):
    names: tuple[str, ...]
    cause: int


class _File(msgspec.Struct):
    version: int
    trips: list[Trip]
    unvouched: bool = False


class TripRecord:
    def __init__(self, folder: Path) -> None:
        self._path = folder / "trips.json"
        self._trips: list[Trip] = []
        self._on_disk: _File | None = None
        self.problem = ""
        self.absent = False
        self.unvouched = False  # the state began empty, and the PLC has not been read since
        # On a disk that has gone read-only, the file may be older than the last trip.
        self.doubtful = not os.access(folder, os.W_OK)
        try:
            file = msgspec.json.decode(self._path.read_bytes(), type=_File)
        except FileNotFoundError:
            self.absent = True
        except (OSError, ValueError, RecursionError):
            self.doubtful = True
        else:
            self._trips, self.unvouched, self._on_disk = file.trips, file.unvouched, file
            self.doubtful |= file.version != FORMAT_VERSION

    def find(self, names: Sequence[str]) -> Trip | None:
        return next((trip for trip in self._trips if set(trip.names) & set(names)), None)

    def keep(self, loops: Sequence[Trip]) -> None:
        """File the present state of these loops; a cause of 0 is one that has not tripped."""
        names = {name for loop in loops for name in loop.names}
        others = [trip for trip in self._trips if names.isdisjoint(trip.names)]
        self._trips = [*others, *(loop for loop in loops if loop.cause)]
        if (file := _File(FORMAT_VERSION, self._trips, self.unvouched)) == self._on_disk:
            return
        try:
            with replacing(self._path) as scratch:
                scratch.write_bytes(msgspec.json.encode(file))
        except OSError as error:
            self._on_disk = None
            self.problem = f"the record of trips cannot be written ({error.strerror})"
            with suppress(OSError):  # needs no room, and an empty record counts as a trip
                self._path.write_bytes(b"")
        else:
            self._on_disk, self.problem = file, ""
