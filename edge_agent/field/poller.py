"""Polls every line on a thread of its own, so that no device can hold up another line or the cycle.

The cycle calls `request` at its tick and `collect` a little later. A poll that is not done by then
is collected by the next cycle. A value is handed over once.
"""

import logging
import math
import threading
from collections.abc import Iterable, Sequence
from time import monotonic
from typing import NamedTuple

from edge_agent.field.modbus.device import DeviceReader, Reading
from edge_agent.field.modbus.link import Link
from edge_agent.field.status import DeviceStatus
from edge_agent.field.writes import WriteAccount, WriteResult
from edge_agent.site.devices import Device, Endpoint, parse_endpoint

log = logging.getLogger(__name__)


class _Writes(NamedTuple):
    values: Sequence[tuple[str, float]]
    expires: float  # on the monotonic clock


class _Line:
    def __init__(self, endpoint: Endpoint) -> None:
        self.link = Link(endpoint)
        self.in_use = threading.Lock()  # held while the link is
        self.waiting: dict[DeviceReader, float] = {}  # with the time of the tick that asked
        self.writes: dict[str, _Writes] = {}  # the latest of each writer
        self.writing: str | None = None  # for which writer
        self.busy_with: DeviceReader | None = None
        self.thread: threading.Thread | None = None


class Poller:
    def __init__(
        self, devices: dict[str, Device], cycle_period: float, unpolled: Iterable[str | None] = ()
    ) -> None:
        self._slack = cycle_period / 2
        self._changed = threading.Condition()  # guards all that the threads share
        self._closing = False
        self._lines: dict[DeviceReader, _Line] = {}
        self._reader_of: dict[str, DeviceReader] = {}
        self._polled_at: dict[DeviceReader, float] = {}
        self._values: dict[str, float] = {}
        self._results: dict[str, list[WriteResult]] = {}
        self._collected_at: float | None = None
        self._readings: dict[str, Reading] = {}
        lines: dict[Endpoint, _Line] = {}
        skipped = set(unpolled)
        for name, device in devices.items():
            endpoint = parse_endpoint(device.url)
            reader = DeviceReader(name, device, (tag for tag in device.tags if tag not in skipped))
            self._lines[reader] = lines.setdefault(endpoint, _Line(endpoint))
            self._reader_of |= dict.fromkeys(device.tags, reader)
            if reader.reads:
                self._polled_at[reader] = -math.inf

    def request(self, time: float) -> None:
        """Start the polls that are due at this tick."""
        with self._changed:
            for reader, polled_at in self._polled_at.items():
                line, elapsed = self._lines[reader], time - polled_at
                interval = reader.interval
                if line.busy_with is reader or -self._slack <= elapsed < interval - self._slack:
                    continue
                on_grid = abs(elapsed - interval) <= self._slack
                self._polled_at[reader] = polled_at + interval if on_grid else time
                line.waiting[reader] = time
                self._wake(line)

    def request_writes(
        self, writer: str, values: Sequence[tuple[str, float]], within_s: float
    ) -> None:
        """Write tags of one device in order, up to the first that fails or would be too late.

        The time allowed runs from the `collect` whose values they were worked out from.
        """
        with self._changed:
            self._withdraw(writer, "a newer write took its place before it was sent")
            line = self._lines[self._reader_of[values[0][0]]]
            line.writes[writer] = _Writes(values, (self._collected_at or monotonic()) + within_s)
            self._wake(line)

    def cancel_writes(self, writer: str) -> None:
        """Withdraw a request that is not yet on the wire."""
        with self._changed:
            self._withdraw(writer, "it was withdrawn before it was sent")

    def _withdraw(self, writer: str, why: str) -> None:
        for line in self._lines.values():
            if writes := line.writes.pop(writer, None):
                self._results.setdefault(writer, []).append(WriteResult(writes.values, 0, why))

    def write_account(self, writer: str) -> WriteAccount:
        with self._changed:
            pending = any(writer in (*line.writes, line.writing) for line in self._lines.values())
            return WriteAccount(tuple(self._results.pop(writer, ())), pending)

    def failed_writers(self) -> set[str]:
        """Those whose writes have failed or expired since the last call."""
        with self._changed:
            results, self._results = self._results, {}
        return {writer for writer, ended in results.items() if any(each.error for each in ended)}

    def _wake(self, line: _Line) -> None:
        if line.thread is None:
            line.thread = threading.Thread(target=self._serve, args=[line], daemon=True)
            line.thread.start()
        self._changed.notify_all()

    def wait(self, timeout: float) -> bool:
        """Wait for the polls under way, and say whether they are all done."""
        lines = self._lines.values()
        with self._changed:
            return self._changed.wait_for(
                lambda: (
                    not any(
                        line.waiting or line.busy_with or line.writes or line.writing
                        for line in lines
                    )
                ),
                timeout,
            )

    def collect(self) -> dict[str, float]:
        """The good, new values since the last call."""
        with self._changed:
            values, self._values = self._values, {}
            self._collected_at = monotonic()
        return values

    def readings(self) -> dict[str, Reading]:
        """What each tag gave at its latest poll."""
        with self._changed:
            return dict(self._readings)

    def status(self) -> dict[str, DeviceStatus]:
        return {reader.name: reader.status() for reader in self._lines}

    def read_now(self, tag: str) -> Reading:
        """Read one tag on the caller's thread."""
        reader = self._reader_of[tag]
        with (line := self._lines[reader]).in_use:
            return reader.read_one(line.link, tag)

    def write_now(self, tag: str, value: float) -> bool:
        reader = self._reader_of[tag]
        with (line := self._lines[reader]).in_use:
            return reader.write(line.link, tag, value)

    def close(self, wait_s: float = 1.0) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        for line in set(self._lines.values()):
            if line.thread:
                line.thread.join(wait_s)  # it closes its link when its poll ends
            else:
                line.link.close()

    def _serve(self, line: _Line) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: line.waiting or line.writes or self._closing)
                if self._closing:
                    break
                writer = line.writing = next(iter(line.writes), None)
                writes = line.writes.pop(writer) if writer else None
            if writer and writes:
                self._write(line, writer, writes)
            else:
                self._poll(line)
        line.link.close()

    def _write(self, line: _Line, writer: str, writes: _Writes) -> None:
        result = WriteResult(writes.values, len(writes.values))
        for done, (tag, value) in enumerate(writes.values):
            if monotonic() >= writes.expires:
                result = WriteResult(writes.values, done, "the line was not free in time")
                break
            if not self.write_now(tag, value):
                error = self._reader_of[tag].status().last_error
                result = WriteResult(writes.values, done, error, in_doubt=True)
                break
        with self._changed:
            self._results.setdefault(writer, []).append(result)
            line.writing = None
            self._changed.notify_all()

    def _poll(self, line: _Line) -> None:
        with self._changed:
            # Units that answer go first, so that they are done before a dead one times out.
            reader = line.busy_with = min(line.waiting, key=lambda each: each.silences)
            time = line.waiting.pop(reader)
        try:
            with line.in_use:
                readings = reader.poll(line.link, time)
        except Exception:  # a fault of ours must not end this line's polling for good
            log.exception("device %s: the poll failed", reader.name)
            line.link.close()
            readings = dict.fromkeys(reader.config.tags, Reading("bad_reply"))
        with self._changed:
            self._readings |= readings
            self._values |= {tag: each.value for tag, each in readings.items() if each.new}
            line.busy_with = None
            self._changed.notify_all()
