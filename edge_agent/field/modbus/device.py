"""One poll of one device: a value and a quality for every tag, and whether the value is new."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from edge_agent.field.modbus.codec import Codec
from edge_agent.field.modbus.link import BadReply, Link, LinkError, Refused
from edge_agent.field.modbus.plan import Read, plan_reads, split
from edge_agent.field.status import DeviceStatus
from edge_agent.site.devices import Device

GOOD = "good"
_DOWN_AFTER = 3  # polls in a row in which nothing could be read
_LARGEST_EXPONENT = 20


class Reading(NamedTuple):
    """The value is NaN unless the quality is good."""

    quality: str
    value: float = math.nan
    new: bool = False


class DeviceReader:
    def __init__(self, name: str, config: Device, polled: Iterable[str]) -> None:
        self.name, self.config = name, config
        self.reads = plan_reads(config, polled)
        self._codecs = {name: Codec(tag) for name, tag in config.tags.items()}
        self._counted: dict[str, tuple[float, float]] = {}  # the mark of the last new value; when
        self.failures = 0  # polls in a row in which nothing could be read
        self.silences = 0  # polls in a row that got no answer at all
        self._polls = self._errors = 0
        self._last_error = ""

    @property
    def interval(self) -> float:
        """Until the next poll. A silent unit costs its line a timeout, so it is backed off."""
        period = self.config.period
        backed_off = period * 2.0 ** min(self.silences - 1, 30) if self.silences else period
        return max(period, min(backed_off, self.config.max_backoff))

    def status(self) -> DeviceStatus:
        up = self.failures < _DOWN_AFTER
        return DeviceStatus(up, self._polls, self._errors, self._last_error)

    def poll(self, link: Link, time: float) -> dict[str, Reading]:
        found: dict[str, Reading] = {}
        waiting, done = self.reads[::-1], []
        silence: LinkError | None = None
        answered = succeeded = False
        while waiting:
            read = waiting.pop()
            try:
                if silence:  # one timeout is enough to pay for this poll
                    found |= dict.fromkeys(read.tags, Reading(silence.quality))
                else:
                    found |= self._decode(read, self._request(link, read))
                    answered = succeeded = True
            except LinkError as error:
                if isinstance(error, Refused) and error.code == 2 and len(read.tags) > 1:
                    waiting += split(self.config, read)[::-1]
                    continue
                self._note(error, read)
                found |= dict.fromkeys(read.tags, Reading(error.quality))
                answered |= isinstance(error, Refused | BadReply)
                silence = None if isinstance(error, Refused | BadReply) else error
            done.append(read)
        if succeeded:  # a device that refuses everything is starting up, not showing its holes
            self.reads = done
        self._polls += 1
        self.failures = 0 if succeeded else self.failures + 1
        self.silences = 0 if answered else self.silences + 1
        return {name: self._qualify(name, found, time) for name in found}

    def read_one(self, link: Link, name: str) -> Reading:
        (read,) = plan_reads(self.config, [name])
        try:
            reading = self._decode(read, self._request(link, read))[name]
        except LinkError as error:
            self._note(error, read)
            self.failures += 1
            return Reading(error.quality)
        if not self.reads:  # else the polls say whether the device is up
            self.failures = 0
        return reading

    def write(self, link: Link, name: str, value: float) -> bool:
        """The only way to a write. Returns whether the device confirmed it."""
        tag = self.config.tags[name]
        if not tag.writable:
            raise PermissionError(f"the site file does not make '{name}' writable")
        try:
            link.write(self.config, tag.table, tag.address, self._codecs[name].encode(value))
        except (LinkError, ValueError) as error:
            self._errors += 1
            self._last_error = f"writing {name}: {error}"
            return False
        return True

    def _request(self, link: Link, read: Read) -> Sequence[int]:
        return link.read(self.config, read.table, read.address, read.count)

    def _note(self, error: LinkError, read: Read) -> None:
        self._errors += 1
        self._last_error = f"{error} (reading {read.count} {read.table} from {read.address})"

    def _decode(self, read: Read, words: Sequence[int]) -> dict[str, Reading]:
        def number(name: str, exponent: float = 0.0) -> float | None:
            tag = self.config.tags[name]
            start = tag.address - read.address
            return self._codecs[name].decode(words[start : start + tag.width], exponent)

        found = {}
        for name in read.tags:
            tag = self.config.tags[name]
            exponent = number(tag.scale_factor) if tag.scale_factor else 0.0
            if exponent is None or abs(exponent) > _LARGEST_EXPONENT:
                found[name] = Reading("no_scale")
            elif (value := number(name, exponent)) is None:
                found[name] = Reading("missing")
            elif tag.valid and not tag.valid[0] <= value <= tag.valid[1]:
                found[name] = Reading("invalid")
            else:
                found[name] = Reading(GOOD, value, True)
        return found

    def _qualify(self, name: str, found: dict[str, Reading], time: float) -> Reading:
        tag, reading = self.config.tags[name], found[name]
        if reading.quality != GOOD:
            return reading
        if tag.quality and found[tag.quality].value not in tag.quality_good:
            return Reading("flagged")
        if tag.new == "poll" and not tag.new_counter and not tag.new_period:
            return reading
        marker = found[tag.new_counter] if tag.new_counter else reading
        if marker.quality != GOOD:
            return Reading(marker.quality)
        if name not in self._counted:
            # What a register holds at start-up is of unknown age, unless a period bounds it.
            self._counted[name] = marker.value, time
            return reading._replace(new=bool(tag.new_period))
        mark, counted_at = self._counted[name]
        hold = tag.new_period - self.config.period / 2 if tag.new_period else math.inf
        if marker.value == mark and abs(time - counted_at) < hold:
            return reading._replace(new=False)
        self._counted[name] = marker.value, time
        return reading
