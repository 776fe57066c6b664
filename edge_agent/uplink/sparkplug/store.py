"""Each device's latest values, and a bounded queue of the changes that are yet to be sent.

The cycle's thread adds, and the node's takes. A change that was queued before the last birth is
history, since the birth has already said what became of it.
"""

import threading
import time as clock
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import msgspec

from edge_agent.uplink.sparkplug.payload import Metric, Sample, Value

_ROOM_FOR_LIVE = 2**16  # bytes that are queued even where no backlog is wanted
_OVERHEAD = 48  # bytes that Python adds to each change
_QUIET_PERIODS, _LEAST_QUIET_S = 3, 5.0
_Change = tuple[int, float, dict[int, Value]]  # the device, the time, and the values by metric


class Device(NamedTuple):
    name: str
    metrics: tuple[Metric, ...]
    period: float


class Batch(NamedTuple):
    samples: dict[str, list[Sample]]  # by device, the oldest first
    historical: bool
    changes: list[bytes]  # for `put_back`


class Store:
    def __init__(self, devices: Sequence[Device], most_bytes: int) -> None:
        self.devices = {device.name: device for device in devices}
        self.dropped = 0  # since the queue was last empty
        self._order, self._places = devices, {device.name: i for i, device in enumerate(devices)}
        self._most_bytes, self._lock = most_bytes, threading.Lock()
        self._latest: dict[str, tuple[float, Sequence[Value]]] = {
            device.name: (clock.time(), [None] * len(device.metrics)) for device in devices
        }
        self._heard_at = dict.fromkeys(self.devices, clock.monotonic())
        self._queue: deque[bytes] = deque()
        self._bytes = self._historical = 0  # the second counts changes at the front of the queue
        self._has_gap = False

    def __len__(self) -> int:
        return len(self._queue)

    def touch(self, name: str) -> None:
        self._heard_at[name] = clock.monotonic()

    def is_quiet(self, name: str) -> bool:
        """Whether its asset has stopped taking steps."""
        patience = max(_QUIET_PERIODS * self.devices[name].period, _LEAST_QUIET_S)
        return clock.monotonic() - self._heard_at[name] > patience

    def add(self, name: str, time: float, values: Sequence[Value]) -> None:
        with self._lock:
            pairs = enumerate(zip(values, self._latest[name][1], strict=True))
            changed = {index: new for index, (new, old) in pairs if new != old}
            self._latest[name] = time, values
            if changed:
                # A copy, as the encoder leaves room to spare in what it returns.
                change = bytes(
                    memoryview(msgspec.msgpack.encode((self._places[name], time, changed)))
                )
                self._queue.append(change)
                self._bytes += len(change) + _OVERHEAD
                self._trim()

    def _trim(self) -> None:
        while self._bytes > max(self._most_bytes, _ROOM_FOR_LIVE):
            self._has_gap |= not self._historical
            self._pop()
            self.dropped += bool(self._most_bytes)

    def _pop(self) -> bytes:
        change = self._queue.popleft()
        self._bytes -= len(change) + _OVERHEAD
        self._historical = max(0, self._historical - 1)
        return change

    @property
    def needs_birth(self) -> bool:
        """A change was dropped that no birth has covered, so the host's values may be wrong."""
        return self._has_gap

    def latest(self, name: str) -> list[Sample]:
        time, values = self._latest[name]
        return [(m, time, v) for m, v in zip(self.devices[name].metrics, values, strict=True)]

    def birth(self) -> Mapping[str, list[Sample]]:
        """All the latest values. What is queued becomes history."""
        with self._lock:
            while self._queue and not self._most_bytes:
                self._pop()
            self._historical, self._has_gap = len(self._queue), False
            return {name: self.latest(name) for name in self.devices}

    def take(self, most_samples: int) -> Batch | None:
        """The oldest: one live change, or history up to about `most_samples`."""
        with self._lock:
            if not self._queue:
                self.dropped = 0
                return None
            batch, count = Batch({}, bool(self._historical), []), 0
            while not batch.changes or (self._historical and count < most_samples):
                batch.changes.append(self._pop())
                place, time, changed = msgspec.msgpack.decode(batch.changes[-1], type=_Change)
                name, metrics, _ = self._order[place]
                own = batch.samples.setdefault(name, [])
                own += ((metrics[index], time, value) for index, value in changed.items())
                count += len(changed)
            return batch

    def put_back(self, changes: Sequence[bytes]) -> None:
        """Those that may not have arrived, once their connection has ended."""
        with self._lock:
            self._queue.extendleft(reversed(changes))
            self._bytes += sum(len(change) + _OVERHEAD for change in changes)
            self._trim()
