"""When a cycle runs, what time it is then, and which values it gets.

Either the gateway keeps the beat or a PLC does. The gateway's beat is a grid on the monotonic
clock, so it neither drifts nor follows a step of the wall clock; ticks that are missed are skipped
and counted, never made up in a rush. After a stall, what was read before it is not used.
"""

import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from edge_agent.common.host import clock_is_synchronised
from edge_agent.field.lateness import Lateness
from edge_agent.field.poller import Poller
from edge_agent.field.source import GOOD
from edge_agent.field.standing import standing_name
from edge_agent.site.file import Clock, Site
from edge_agent.uplink.messages import CycleStatus

_CLOCK_STEP_S = 1.0  # NTP slews smaller errors, and the monotonic clock with them
_LONGEST_NAP_S = 0.5
_SILENT_CLOCK_S = 10.0
_REFUSED_ECHOES = 3  # in a row
_HICCUP_S = 0.25  # what a busy machine may take from any thread
_LAST_TIME = 253402300800.0  # the year 10000

Pause = Callable[[float], bool]  # sleeps for at most so long; False means stop waiting


@dataclass(frozen=True, slots=True)
class Tick:
    time: float  # Unix seconds
    missed: int = 0
    late_s: float = 0.0
    clock_step_s: float = 0.0


class GatewayBeat:
    def __init__(self, period: float, wall: Callable[[], float] = time.time) -> None:
        self._period, self._wall = period, wall
        self._start = time.monotonic()
        self._epoch = round(wall(), 3)  # what the wall clock read at the start
        self._count = 0

    @property
    def trusted(self) -> bool:
        return clock_is_synchronised()

    def now(self) -> float:
        return self._wall()

    def next(self, pause: Pause) -> Tick | None:
        while (late := time.monotonic() - self._start - self._count * self._period) < 0:
            if not pause(min(-late, _LONGEST_NAP_S)):
                return None
        missed = int(late // self._period)
        self._count += missed + 1
        step = round(self._wall() - (time.monotonic() - self._start) - self._epoch, 3)
        step = step if abs(step) > _CLOCK_STEP_S else 0.0
        self._epoch += step
        moment = round(self._epoch + (self._count - 1) * self._period, 6)
        return Tick(moment, missed, late - missed * self._period, step)

    def done(self) -> None:
        pass

    def problems(self) -> list[str]:
        return []


class PlcBeat:
    """A cycle each time the PLC's counter moves on, echoed back if the site file says so."""

    trusted = True  # the site file vouches for it

    def __init__(self, period: float, clock: Clock, poller: Poller) -> None:
        self._period, self._clock, self._poller = period, clock, poller
        self._seen = self._ticked = math.nan
        self._unacknowledged = False
        self._ticked_at = time.monotonic()
        self._echo_failures = 0
        self._halted = self._unechoed = ""  # problems

    def now(self) -> float:
        return time.time() if math.isnan(self._seen) else self._seen

    def next(self, pause: Pause) -> Tick | None:
        while True:
            reading = self._poller.read_now(self._clock.tag)
            nap = self._clock.poll_period
            if reading.quality == GOOD and 0 <= reading.value < _LAST_TIME:
                if reading.value != self._seen:
                    self._seen, self._unacknowledged = reading.value, True
                    periods = (self._seen - self._ticked) / self._period
                    if not 0 <= periods < 0.999:
                        self._ticked, self._ticked_at = self._seen, time.monotonic()
                        self._halted = ""
                        return Tick(self._seen, max(0, round(periods) - 1) if periods > 0 else 0)
                self.done()
                cause = "stands still or runs slow"
            else:
                nap = max(nap, 0.1)
                cause = f"is unreadable ({reading.quality})"
                if reading.quality == GOOD:
                    cause = "does not hold Unix seconds"
            if time.monotonic() - self._ticked_at > max(_SILENT_CLOCK_S, 3 * self._period):
                self._halted = f"the clock tag {self._clock.tag} {cause}, so nothing runs"
            if not pause(nap):
                return None

    def done(self) -> None:
        if not (self._unacknowledged and self._clock.acknowledge):
            return
        error = self._poller.write_now(self._clock.acknowledge, self._seen).error
        self._unacknowledged = bool(error)
        self._echo_failures = self._echo_failures + 1 if error else 0
        if self._echo_failures in (0, _REFUSED_ECHOES):
            self._unechoed = error and f"the clock is not being acknowledged: {error}"

    def problems(self) -> list[str]:
        return [problem for problem in (self._halted, self._unechoed) if problem]


class Cycle:
    """Call `next`, work on what it gives, then call `done`."""

    def __init__(self, site: Site, resumed: bool = False, previous: "Cycle | None" = None) -> None:
        """`resumed` says that an earlier run of the agent has read this site's devices.

        `previous` is the closed cycle whose place it takes at a reload.
        """
        clock, self._period = site.clock, site.cycle_period
        self._clock_tag = clock.tag if clock else None
        self.poller = Poller(site.devices, self._period, _unpolled(site), resumed, site.folder)
        if previous:
            self.poller.inherit_health(previous.poller)
        self.standing_tags: Sequence[str] = ()  # for which the values also have `TAG.standing`
        self._announced: Collection[str] = ()
        self.beat = (
            PlcBeat(self._period, clock, self.poller) if clock else GatewayBeat(self._period)
        )
        # A PLC that waits for our echo holds its values, so we can wait for every poll.
        self.lockstep = bool(clock and clock.acknowledge)
        self._count = self._overruns = 0
        self._late_total = self._late_max = self._busy_max = 0.0
        self._began = time.monotonic()
        self._lateness = Lateness()

    def next(self, pause: Pause) -> tuple[Tick, dict[str, float]] | None:
        """The next tick and the values that are new at it; None if `pause` said to stop."""
        clock_step_s = 0.0
        while True:
            if (tick := self.beat.next(pause)) is None:
                return None
            if tick.clock_step_s:
                clock_step_s += tick.clock_step_s
                self.poller.shift_clock(tick.clock_step_s)
            self._overruns += tick.missed
            self._lateness.add(tick.missed > 0 and not self._clock_tag)  # a PLC may skip
            patience = math.inf if self.lockstep else self._period / 2 - tick.late_s
            if self._stalled_since(self._began + self._period):
                self.poller.drop_stale()
                patience = self._period / 2
            deadline = time.monotonic() + patience
            self.poller.request(tick.time)
            if not self._await_polls(deadline, pause):
                return None
            if not self._stalled_since(deadline):
                break
            self._overruns += 1
        self._count += 1
        self._late_total += tick.late_s
        self._late_max = max(self._late_max, tick.late_s)
        self._began = time.monotonic()
        values = self.poller.collect()
        if self._clock_tag:
            values[self._clock_tag] = tick.time
        if self.standing_tags:
            values |= self._standing(tick.time, values)
        return replace(tick, clock_step_s=clock_step_s) if clock_step_s else tick, values

    def _standing(self, time: float, new: Mapping[str, float]) -> dict[str, float]:
        """A new value needs no word, except once, to show that silence will mean a bad one."""
        good = self.poller.standing(self.standing_tags, time)
        said = {tag: good[tag] for tag in good if tag not in new or tag not in self._announced}
        self._announced = good.keys()
        return {standing_name(tag): value for tag, value in said.items()}

    def _stalled_since(self, due: float) -> bool:
        return not self.lockstep and time.monotonic() - due > self._period + _HICCUP_S

    def _await_polls(self, deadline: float, pause: Pause) -> bool:
        while (left := deadline - time.monotonic()) > 0:
            if self.poller.wait(min(left, _LONGEST_NAP_S)):
                break
            if not pause(0.0):
                return False
        return True

    def done(self) -> None:
        self._busy_max = max(self._busy_max, time.monotonic() - self._began)
        while self.lockstep and not self.poller.wait(_LONGEST_NAP_S):
            pass  # a cycle's writes belong to its scan
        self.beat.done()

    def problems(self) -> list[str]:
        """Whatever stops or thins out the values."""
        found = [*self.beat.problems(), *self.poller.problems()]
        if self._lateness.lasting:
            found.append(
                f"the cycle keeps missing its period of {self._period:g} s; lengthen the shortest "
                "period, or see what `plantwatch check --timing` says"
            )
        return found

    def status(self) -> CycleStatus:
        late_mean = self._late_total / max(1, self._count)
        figures = (round(seconds, 6) for seconds in (late_mean, self._late_max, self._busy_max))
        return CycleStatus(self._period, self._count, self._overruns, *figures)

    def close(self) -> None:
        self.poller.close()


def _unpolled(site: Site) -> list[str | None]:
    """The clock's tags, unless another tag has one as its counter, quality or scale factor."""
    if not site.clock:
        return []
    needed = {
        name
        for tag in site.modbus_tags.values()
        for name in (tag.new_counter, tag.quality, tag.scale_factor)
    }
    return [tag for tag in (site.clock.tag, site.clock.acknowledge) if tag not in needed]
