import itertools
import threading
import time

import pytest

from edge_agent.field.poller import Poller
from edge_agent.site.devices import Device, Tag
from tests.support.rogue import Rogue
from tests.support.system import until


def device(rogue, tag, **keys):
    return Device(url=rogue.url, tags={tag: Tag(address=4, type="uint32")}, **{"period": 1} | keys)


def cycle(poller, now):
    poller.request(now)
    assert poller.wait(30)
    return poller.collect()


@pytest.mark.parametrize("scheme", ["tcp", "rtu+tcp", "rtu"])
def test_a_dead_unit_is_backed_off_and_the_others_on_its_line_keep_their_period(
    own, tmp_path, scheme
):
    line = own(Rogue(scheme, tmp_path))
    line.dead_units = {1}
    devices = {"dead": device(line, "x", timeout=0.05), "alive": device(line, "y", unit_id=2)}
    poller = own(Poller(devices, 1.0))
    assert [list(cycle(poller, now)) for now in range(20)] == [["y"]] * 20
    assert poller.status()["dead"].polls == 5
    assert [each.up for each in poller.status().values()] == [False, True]


def test_a_line_that_hangs_holds_up_no_other(own, tmp_path):
    hung, well = own(Rogue("tcp", tmp_path)), own(Rogue("tcp", tmp_path))
    hung.dead_units = {1}
    poller = own(Poller({"a": device(hung, "x", timeout=60), "b": device(well, "y")}, 1.0))
    for now in range(5):
        poller.request(now)
        assert list(until(poller.collect)) == ["y"]
    assert len(hung.requests) <= 1
    assert not poller.wait(0)


def test_the_last_values_of_a_device_that_stops_are_never_given_again(own, tmp_path):
    rogue = own(Rogue("tcp", tmp_path))
    poller = own(Poller({"plc": device(rogue, "x", timeout=0.2)}, 1.0))
    assert list(cycle(poller, 0)) == ["x"]
    assert poller.collect() == {}
    rogue.dead_units = {1}
    assert cycle(poller, 1) == {}
    assert poller.readings()["x"].quality == "no_reply"


def test_a_slower_device_is_polled_on_its_own_period_without_drift(own, tmp_path):
    poller = own(Poller({"plc": device(own(Rogue("tcp", tmp_path)), "x", period=2.5)}, 1.0))
    assert sum(bool(cycle(poller, now)) for now in range(99)) == 40


def test_every_unit_of_an_overfull_line_gets_its_turn_and_the_line_is_a_problem(own, tmp_path):
    line = own(Rogue("tcp", tmp_path))
    first = iter(["silent"])
    line.behave = lambda _: time.sleep(0.01) or next(first, "well")
    devices = {f"{n}": device(line, f"x{n}", unit_id=n, timeout=0.3) for n in range(1, 5)}
    poller, ticks = own(Poller(devices, 1.0)), itertools.count()

    def fewest_turns():
        poller.request(next(ticks))
        return min(each.polls for each in poller.status().values())

    until(lambda: fewest_turns() > 10 and poller.problems())
    assert [f"{line.url} is overfull" in each for each in poller.problems()] == [True]
    for _ in range(20):
        cycle(poller, next(ticks) + 100)
    assert poller.problems() == []


def test_what_was_read_before_a_stall_is_not_handed_over(own, tmp_path):
    rogue, go_on = own(Rogue("tcp", tmp_path)), threading.Event()
    poller = own(Poller({"plc": device(rogue, "x", timeout=30)}, 1.0))
    poller.request(0)
    assert poller.wait(30)
    rogue.behave = lambda _: go_on.wait(30) and "well"
    poller.request(1)
    until(lambda: len(rogue.requests) == 2)
    poller.drop_stale()
    go_on.set()
    assert poller.wait(30) and poller.collect() == {}
    assert list(cycle(poller, 2)) == ["x"]
