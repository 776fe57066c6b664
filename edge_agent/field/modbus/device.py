"""One poll of one Modbus device: a value and a quality for every tag.

A request that fails costs only its own tags. But silence costs the line a timeout, so a poll ends
at the third silence in a row (the first, if the last poll was silent too), and the requests that it
left out go first the next time. One that stays silent while the device answers others is split,
and what is left of it is asked last and less and less often.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from edge_agent.field.modbus.codec import Codec
from edge_agent.field.modbus.link import BadReply, Contested, Link, LinkError, Refused, Unsent
from edge_agent.field.modbus.plan import Read, plan_reads, split
from edge_agent.field.modbus.zeros import BootZeros
from edge_agent.field.novelty import Novelty
from edge_agent.field.source import Health, Reading, Readings, backed_off, checked
from edge_agent.field.writes import WriteResult
from edge_agent.site.devices import Device, Endpoint, parse_endpoint

_LARGEST_EXPONENT = 20
_SILENCES_TO_STOP = 3
_MISSES_TO_BLAME = 3  # polls in a row; fewer may be the line's bad luck
_SPLIT_EVERY = 10  # polls, for a device that refuses even single tags, as some do while starting
_NO_SUCH_ADDRESS = 2
_ZEROED = Reading("zeroed")


@dataclass(slots=True, eq=False)
class _Request:
    read: Read
    misses: int = 0  # times in a row that it failed
    missed_at: float = -math.inf  # the time of the poll in which it last drew silence
    shunned: bool = False  # it draws silence from a device that answers others


@dataclass(slots=True)
class _Poll:
    time: float
    requests: list[_Request]  # the plan, with the splits that are worth keeping
    found: Readings = field(default_factory=dict)
    read_by: dict[str, Read] = field(default_factory=dict)  # in the order of reading
    zero: dict[str, bool] = field(default_factory=dict)
    failed: list[_Request] = field(default_factory=list)
    answered: bool = False  # in any way
    heard_clearly: bool = False  # with values, or with a refusal


class DeviceReader:
    def __init__(
        self, config: Device, link: Link, polled: Iterable[str], resumed: bool = False
    ) -> None:
        self.health = Health()
        self._config, self._link = config, link
        self._requests = [_Request(read) for read in plan_reads(config, polled)]
        self._codecs = {name: Codec(tag) for name, tag in config.tags.items()}
        self._novelty = Novelty(config.tags, config.period, resumed)
        self._zeros = BootZeros(config, resumed)
        self._trying_shunned = False
        if resumed:
            link.expect_leftovers(config)

    def expects_silence(self) -> bool:
        return self._trying_shunned or self.health.silences > 0

    def close(self) -> None:
        self._link.close()

    def poll(self, time: float) -> Iterator[Readings]:
        poll = _Poll(time, [*self._requests])
        in_turn = sorted(self._requests, key=lambda request: request.missed_at)
        usual = [request for request in in_turn if not request.shunned]
        shunned = [request for request in in_turn if request.shunned]
        poll.found = {tag: Reading("no_reply") for request in in_turn for tag in request.read.tags}
        self._trying_shunned = False
        if self._worth_asking(poll, usual):
            yield from self._ask(poll, usual, 1 if self.health.silences else _SILENCES_TO_STOP)
        poll.found |= dict.fromkeys(self._zeros.doubted(poll.zero, time), _ZEROED)
        ready = poll.found.keys()
        if due := [request for request in shunned if self._is_due(request, time) or not usual]:
            later = self._hanging_on(shunned)
            self._trying_shunned = True
            yield self._qualified(poll, ready - later)
            yield from self._ask(poll, due, 1)
            self._trying_shunned = False
            if self._zeros.wary:
                poll.found |= {name: _ZEROED for name in later if poll.zero.get(name)}
        readings = self._qualified(poll, ready & later if due else ready)
        if poll.heard_clearly:
            self._blame(poll)
        if poll.read_by:  # a device that refuses everything is starting up, not showing its holes
            self._requests = poll.requests
        lost = poll.found.keys() - poll.read_by.keys()
        self.health.polled(answered=poll.answered, succeeded=bool(poll.read_by), lost=lost)
        yield readings

    def read_one(self, name: str) -> Reading:
        (read,) = plan_reads(self._config, [name])
        poll = _Poll(0.0, [])
        self._fetch(poll, read)
        if self._requests:
            self.health.clock_read(answered=poll.answered)
        else:
            self.health.polled(answered=poll.answered, succeeded=bool(poll.read_by))
        return poll.found[name]

    def write(self, values: Sequence[tuple[str, float]], expires: float = math.inf) -> WriteResult:
        """The only way to a write: in order, up to the first that fails or would be too late."""
        for name, _ in values:
            if not self._config.tags[name].writable:
                raise PermissionError(f"the site file does not make '{name}' writable")
        for done, (name, value) in enumerate(values):
            tag = self._config.tags[name]
            try:
                words = self._codecs[name].encode(value)
                self._link.write(self._config, tag.table, tag.address, words, expires)
            except (LinkError, ValueError) as error:
                self.health.note(said := f"writing {name}: {error}")
                in_doubt = not isinstance(error, Unsent | Refused | ValueError)
                return WriteResult(values, done, said, in_doubt)
        return WriteResult(values, len(values))

    def _worth_asking(self, poll: _Poll, requests: list[_Request]) -> bool:
        """A silent device may be one with a silent address in every request. So every other poll
        asks it for a single tag first, a different one each time.
        """
        turn, odd = divmod(self.health.silences, 2)
        if not requests or not turn or odd or len(tags := requests[0].read.tags) == 1:
            return True
        (probe,) = plan_reads(self._config, [tags[(turn - 1) % len(tags)]])
        self._fetch(trial := _Poll(poll.time, []), probe)
        poll.answered, poll.heard_clearly = trial.answered, trial.heard_clearly
        return poll.answered

    def _hanging_on(self, requests: list[_Request]) -> set[str]:
        """Their tags, and the tags whose quality or counter is among those."""
        own, tags = {tag for request in requests for tag in request.read.tags}, self._config.tags
        return own | {name for name, tag in tags.items() if {tag.quality, tag.new_counter} & own}

    def _is_due(self, request: _Request, time: float) -> bool:
        config = self._config
        wait = backed_off(config.period, request.misses, config.max_backoff)
        return abs(time - request.missed_at) >= wait - config.period / 2

    def _ask(self, poll: _Poll, requests: list[_Request], patience: int) -> Iterator[Readings]:
        waiting, silences = requests[::-1], 0
        while waiting and silences < patience:
            request = waiting.pop()
            error = self._fetch(poll, request.read)
            if isinstance(error, Contested):
                continue
            if isinstance(error, Unsent):  # nor could the others be
                for unasked in waiting:
                    poll.found |= dict.fromkeys(unasked.read.tags, Reading(error.quality))
                return
            request.misses = request.misses + 1 if error else 0
            if error is None or isinstance(error, Refused):
                request.missed_at, request.shunned = -math.inf, False
                silences, patience = 0, _SILENCES_TO_STOP
            else:
                request.missed_at, silences = poll.time, silences + 1
                poll.failed.append(request)
            if isinstance(error, Refused) and not self.health.failures % _SPLIT_EVERY:
                lasting = error.code == _NO_SUCH_ADDRESS or request.misses > 1
                waiting += self._split(poll, request, lasting)[::-1]
            if waiting:
                yield {}

    def _split(self, poll: _Poll, request: _Request, lasting: bool) -> list[_Request]:
        if len(request.read.tags) == 1:
            return []
        parts = [_Request(read) for read in split(self._config, request.read)]
        if lasting and request in poll.requests:
            at = poll.requests.index(request)
            poll.requests[at : at + 1] = parts
        return parts

    def _blame(self, poll: _Poll) -> None:
        """The device is there, so a request that keeps failing is itself at fault."""
        for request in poll.failed:
            if request.misses >= _MISSES_TO_BLAME:
                request.shunned = not self._split(poll, request, lasting=True)
                self._requests = poll.requests

    def _fetch(self, poll: _Poll, read: Read) -> LinkError | None:
        try:
            words = self._link.read(self._config, read.table, read.address, read.count)
        except LinkError as error:
            self.health.note(f"{error} (reading {read.count} {read.table} from {read.address})")
            poll.found |= dict.fromkeys(read.tags, Reading(error.quality))
            poll.answered |= isinstance(error, Refused | BadReply | Contested)
            poll.heard_clearly |= isinstance(error, Refused)
            return error
        poll.answered = poll.heard_clearly = True
        for name in read.tags:
            poll.found[name] = self._decode(name, read, words)
            poll.zero[name] = not any(self._words_of(name, read, words))
            poll.read_by[name] = read
        return None

    def _words_of(self, name: str, read: Read, words: Sequence[int]) -> Sequence[int]:
        tag = self._config.tags[name]
        start = (tag.address - read.address) * self._config.words_at(read.table)
        return words[start : start + tag.width]

    def _decode(self, name: str, read: Read, words: Sequence[int]) -> Reading:
        tag, exponent = self._config.tags[name], 0.0
        if factor := tag.scale_factor:
            given = self._codecs[factor].decode(self._words_of(factor, read, words))
            if given is None or abs(given) > _LARGEST_EXPONENT:
                return Reading("no_scale")
            exponent = given
        return checked(tag, self._codecs[name].decode(self._words_of(name, read, words), exponent))

    def _qualified(self, poll: _Poll, names: Iterable[str]) -> Readings:
        after = self._counters_after(poll, names)
        return {n: self._novelty.qualify(n, poll.found, poll.time, after.get(n)) for n in names}

    def _counters_after(self, poll: _Poll, names: Iterable[str]) -> Readings:
        """A result may come between two requests. So a value whose counter has moved, and lies
        in another request, is read between two looks at that counter.
        """
        apart = {
            name: counter
            for name in names
            if (counter := self._config.tags[name].new_counter) in poll.read_by
            and poll.read_by.get(name) not in (None, poll.read_by[counter])
            and self._novelty.counter_moved(name, poll.found[counter])
        }
        if not apart:
            return {}
        order, again = list(poll.read_by), _Poll(poll.time, [])
        early = [name for name in apart if order.index(name) < order.index(apart[name])]
        for read in {poll.read_by[name] for name in early}:
            self._fetch(again, read)
        poll.found |= {name: again.found[name] for name in early}
        for read in {poll.read_by[counter] for counter in apart.values()}:
            self._fetch(again, read)
        return {name: again.found[counter] for name, counter in apart.items()}


def readers_by_line(
    devices: Mapping[str, Device], unpolled: Collection[str | None], resumed: bool
) -> list[dict[str, DeviceReader]]:
    lines: dict[Endpoint, list[str]] = {}
    for name, device in devices.items():
        lines.setdefault(parse_endpoint(device.url), []).append(name)
    found = []
    for endpoint, names in lines.items():
        link, readers = Link(endpoint, max(devices[name].connect_delay for name in names)), {}
        for name in names:
            polled = (tag for tag in devices[name].tags if tag not in unpolled)
            readers[name] = DeviceReader(devices[name], link, polled, resumed)
        found.append(readers)
    return found
