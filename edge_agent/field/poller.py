"""Polls every line on a thread of its own, so that no device can hold up another line or the cycle.

The cycle calls `request` at its tick and `collect` a little later. A poll that is not done by then
is collected by the next cycle. A value is handed over once.

A line is given out a request at a time: first to writes, then to the poll that has waited longest,
so that every unit of a full line gets its turn. Among those of one tick, silent ones go last.
"""

import copy
import logging
import math
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, NamedTuple, cast

from edge_agent.field.lateness import Lateness
from edge_agent.field.lines import open_lines
from edge_agent.field.source import GOOD, Reading, Readings, Source, backed_off
from edge_agent.field.status import DeviceStatus
from edge_agent.field.writes import WriteAccount, WriteResult
from edge_agent.site.devices import Device
from edge_agent.site.sources import AnyDevice

if TYPE_CHECKING:
    from edge_agent.field.modbus.device import DeviceReader

log = logging.getLogger(__name__)

_STANDS_FOR_PERIODS = 3  # of its device: a poll may be late, but one that hangs vouches for nothing


class _Writes(NamedTuple):
    values: Sequence[tuple[str, float]]
    expires: float  # on the monotonic clock


@dataclass(slots=True)
class _Poll:
    asked: int  # which call of `request` first asked for it
    time: float  # of the latest tick that did
    began: float = math.inf  # on the monotonic clock
    steps: Iterator[Readings] | None = None
    overdue: bool = False  # the next was due before it was done


@dataclass(eq=False)
class _Line:
    sources: list[Source]
    keep_open: bool
    polls: dict["_Device", _Poll] = field(default_factory=dict)  # waiting, or under way
    writes: dict[str, _Writes] = field(default_factory=dict)  # the latest of each writer
    writing: str | None = None  # for which writer
    thread: threading.Thread | None = None

    @property
    def busy(self) -> bool:
        return bool(self.polls or self.writes or self.writing)

    def close(self) -> None:
        for source in self.sources:
            source.close()

    def rest(self) -> None:
        if not self.keep_open and not self.busy:
            self.close()


@dataclass(eq=False)
class _Device:
    name: str
    config: AnyDevice
    source: Source
    line: _Line
    polled_at: float = -math.inf
    lateness: Lateness = field(default_factory=Lateness)

    @property
    def modbus(self) -> "DeviceReader":
        """The site file lets only a Modbus tag be written, or be the clock."""
        return cast("DeviceReader", self.source)


class Poller:
    def __init__(
        self,
        devices: Mapping[str, AnyDevice],
        cycle_period: float,
        unpolled: Iterable[str | None] = (),
        resumed: bool = False,
        folder: Path = Path(),
    ) -> None:
        """`resumed` says that an earlier run of the agent has read these devices.

        `folder` is where the paths of their passwords and certificates start.
        """
        self._slack = cycle_period / 2
        self._changed = threading.Condition()  # guards all that the threads share
        self._closing = False
        self._requests = 0
        self._values: dict[str, float] = {}
        self._readings: Readings = {}
        self._read_at: dict[str, float] = {}  # the tick of each tag's latest poll
        self._results: dict[str, list[WriteResult]] = {}
        self._collected_at: float | None = None
        self._stalled_at = -math.inf
        self._held = {
            n for device in devices.values() for n, tag in device.tags.items() if tag.held
        }
        self._lines: list[_Line] = []
        skipped = set(unpolled)
        found: dict[str, _Device] = {}
        for sources in open_lines(devices, folder, skipped, resumed):
            configs = [devices[name] for name in sources]
            shy = any(isinstance(config, Device) and not config.keep_open for config in configs)
            line = _Line([*sources.values()], keep_open=not shy)
            self._lines.append(line)
            found |= {n: _Device(n, devices[n], source, line) for n, source in sources.items()}
        self._devices = [found[name] for name in devices]
        self._device_of = {tag: device for device in self._devices for tag in device.config.tags}
        self._polled = [device for device in self._devices if device.config.tags.keys() - skipped]

    def request(self, time: float) -> None:
        """Start the polls that are due at this tick."""
        with self._changed:
            self._requests += 1
            for device in self._polled:
                config, elapsed = device.config, time - device.polled_at
                # A silent unit costs its line a timeout, so it is asked less and less often.
                silences = device.source.health.silences
                interval = backed_off(config.period, silences, config.max_backoff)
                if -self._slack <= elapsed < interval - self._slack:
                    continue
                poll = device.line.polls.setdefault(device, _Poll(self._requests, time))
                poll.overdue = poll.asked != self._requests
                if poll.steps is None:
                    on_grid = abs(elapsed - interval) <= self._slack
                    device.polled_at = device.polled_at + interval if on_grid else time
                    poll.time = time
                    self._wake(device.line)

    def wait(self, timeout: float) -> bool:
        """Wait for the polls and writes under way, and say whether they are all done."""
        with self._changed:
            return self._changed.wait_for(lambda: not any(x.busy for x in self._lines), timeout)

    def collect(self) -> dict[str, float]:
        """The good, new values since the last call."""
        with self._changed:
            values, self._values = self._values, {}
            self._collected_at = monotonic()
        return values

    def standing(self, tags: Iterable[str], time: float) -> dict[str, float]:
        """Those of these tags whose latest poll found them good, whether new or not."""
        with self._changed:
            return {
                tag: reading.value
                for tag in tags
                if (reading := self._readings.get(tag))
                and reading.quality == GOOD
                and abs(time - self._read_at[tag])
                < _STANDS_FOR_PERIODS * self._device_of[tag].config.period
            }

    def shift_clock(self, seconds: float) -> None:
        """The clock was stepped, which makes no poll due and no reading old."""
        with self._changed:
            self._read_at = {tag: time + seconds for tag, time in self._read_at.items()}
            for device in self._devices:
                device.polled_at += seconds
                if poll := device.line.polls.get(device):
                    poll.time += seconds

    def inherit_health(self, old: "Poller") -> None:
        """From one that is closed, before the first poll: a device that was down is still down."""
        before = {device.name: device.source.health for device in old._devices}
        for device in self._devices:
            if health := before.get(device.name):
                # A copy, as a request of the old poller may still be waiting for its timeout.
                device.source.health = copy.copy(health)
                device.source.health.resume()

    def drop_stale(self) -> None:
        """The agent has stood still, so what was read before now says nothing of the present.

        A result that comes only once is kept: it was not of the present anyway.
        """
        with self._changed:
            self._stalled_at = monotonic()
            self._values = {tag: value for tag, value in self._values.items() if tag in self._held}

    def readings(self) -> Readings:
        """What each tag gave at its latest poll."""
        with self._changed:
            return dict(self._readings)

    def status(self) -> dict[str, DeviceStatus]:
        return {device.name: device.source.health.status() for device in self._devices}

    def problems(self) -> list[str]:
        found = [
            f"device {device.name} {problem}"
            for device in self._devices
            if (problem := device.source.health.problem)
        ]
        for line in self._lines:
            if late := [d for d in self._devices if d.line is line and d.lateness.lasting]:
                found.append(
                    f"the line {late[0].config.url} is overfull, so polls are being skipped; "
                    "lengthen the periods of its devices, or read fewer tags"
                )
        return found

    def request_writes(
        self, writer: str, values: Sequence[tuple[str, float]], within_s: float
    ) -> None:
        """Write tags of one device in order, up to the first that fails or would be too late.

        The time allowed runs from the `collect` whose values they were worked out from.
        """
        with self._changed:
            self._withdraw(writer, "a newer write took its place before it was sent")
            line = self._device_of[values[0][0]].line
            line.writes[writer] = _Writes(values, (self._collected_at or monotonic()) + within_s)
            self._wake(line)

    def cancel_writes(self, writer: str) -> None:
        """Withdraw a request that is not yet on the wire."""
        with self._changed:
            self._withdraw(writer, "it was withdrawn before it was sent")

    def write_account(self, writer: str) -> WriteAccount:
        with self._changed:
            pending = any(writer in (*line.writes, line.writing) for line in self._lines)
            return WriteAccount(tuple(self._results.pop(writer, ())), pending)

    def read_now(self, tag: str) -> Reading:
        """Read one Modbus tag on the caller's thread."""
        device = self._device_of[tag]
        reading = device.modbus.read_one(tag)
        device.line.rest()
        return reading

    def write_now(self, tag: str, value: float) -> WriteResult:
        device = self._device_of[tag]
        result = device.modbus.write([(tag, value)])
        device.line.rest()
        return result

    def close(self, wait_s: float = 1.0) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        for line in self._lines:
            if line.thread:
                line.thread.join(wait_s)  # it closes its line when its request ends
            else:
                line.close()

    def _withdraw(self, writer: str, why: str) -> None:
        for line in self._lines:
            if writes := line.writes.pop(writer, None):
                self._results.setdefault(writer, []).append(WriteResult(writes.values, 0, why))

    def _wake(self, line: _Line) -> None:
        if line.thread is None:
            line.thread = threading.Thread(target=self._serve, args=[line], daemon=True)
            line.thread.start()
        self._changed.notify_all()

    def _serve(self, line: _Line) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: line.busy or self._closing)
                if self._closing:
                    break
                writer = line.writing = next(iter(line.writes), None)
                writes = line.writes.pop(writer) if writer else None
            if writer and writes:
                self._write(line, writer, writes)
            elif line.polls:
                self._take_step(line)
            line.rest()
        line.close()

    def _write(self, line: _Line, writer: str, writes: _Writes) -> None:
        device = self._device_of[writes.values[0][0]]
        try:
            result = device.modbus.write(*writes)
        except Exception as error:
            result = WriteResult(writes.values, 0, _our_fault(device, error), in_doubt=True)
        with self._changed:
            self._results.setdefault(writer, []).append(result)
            line.writing = None
            self._changed.notify_all()

    def _take_step(self, line: _Line) -> None:
        with self._changed:
            device = min(
                line.polls, key=lambda d: (line.polls[d].asked, d.source.expects_silence())
            )
            poll, source = line.polls[device], device.source
            if poll.steps is None:
                poll.began, poll.steps = monotonic(), source.poll(poll.time)
        try:
            readings, done = next(poll.steps), False
        except StopIteration:
            readings, done = {}, True
        except Exception as error:
            _our_fault(device, error)
            source.health.polled(answered=False, succeeded=False)
            readings, done = dict.fromkeys(device.config.tags, Reading("bad_reply")), True
        with self._changed:
            self._readings |= readings
            fresh = poll.began > self._stalled_at
            for tag, reading in readings.items():
                self._read_at[tag] = poll.time
                if reading.new and (fresh or tag in self._held):
                    self._values[tag] = reading.value
            if done:
                del line.polls[device]
                device.lateness.add(poll.overdue and not source.health.silences)
                self._changed.notify_all()


def _our_fault(device: _Device, error: Exception) -> str:
    """A fault of ours must not end a line's work for good, nor pass in silence."""
    said = f"plantwatch failed with {type(error).__name__}: {error}"
    if device.source.health.status().last_error != said:
        log.error("device %s: %s", device.name, said, exc_info=error)
    device.source.health.note(said)
    device.source.close()
    return said
