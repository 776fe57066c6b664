"""A device is up only while it answers, with a PLC's clock and across a reload."""

import struct
import time
from contextlib import closing
from pathlib import Path

from edge_agent.cycle import Cycle
from edge_agent.site.file import site_from
from tests.support.lockstep import CLOCK_TAGS, Device


def site_of(plc, period, clock=True):
    device = plc.table(clock=CLOCK_TAGS["clock"]) | {"period": period, "max_backoff": 0.01}
    tables = {"clock": {"tag": "clock", "poll_period": 0.002}} if clock else {}
    return site_from({"devices": {"plc": device}} | tables, Path("site.toml"))


def step(cycle, until=lambda: False):
    """The values of the next cycle; None if `until` came true first."""
    deadline = time.monotonic() + 30

    def pause(seconds):
        time.sleep(min(seconds, 0.01))
        assert time.monotonic() < deadline
        return not until()

    if polled := cycle.next(pause):
        cycle.done()
        return polled[1]
    return None


def is_up(cycle):
    return cycle.poller.status()["plc"].up


def test_a_tag_may_have_the_clock_as_its_counter(own):
    (plc := own(Device())).add("a", new_counter="clock")
    plc["a"], cycle, seen = 7, own(Cycle(site_of(plc, 1))), []
    for second in range(1, 5):
        plc.memory[:8] = struct.pack(">d", second)
        seen.append(step(cycle).get("a"))
    assert seen[-2:] == [7, 7] and not cycle.poller.status()["plc"].errors


def test_a_device_that_is_polled_hourly_is_down_once_its_clock_cannot_be_read(own):
    (plc := Device()).add("a")
    cycle = own(Cycle(site_of(plc, 3600)))
    assert "a" in step(cycle) and is_up(cycle)
    plc.close()
    plc.answer = None  # which ends the connection that is open
    assert step(cycle, until=lambda: not is_up(cycle)) is None


def test_a_dead_device_stays_down_through_a_reload_until_it_answers(own):
    (plc := own(Device())).add("a")
    plc.dead, site = True, site_of(plc, 0.02, clock=False)
    with closing(Cycle(site)) as old:
        while is_up(old):
            step(old)
    new = own(Cycle(site, resumed=True, previous=old))
    assert not is_up(new)
    plc.dead = False
    while "a" not in step(new):
        pass
    assert is_up(new)
