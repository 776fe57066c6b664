"""Devices that keep to the protocol only in part, and results that are held between polls."""

import random
import time
from collections import ChainMap, Counter

import pytest

from edge_agent.cycle import Cycle
from edge_agent.field.modbus.device import DeviceReader
from edge_agent.field.modbus.link import Link
from edge_agent.field.poller import Poller
from edge_agent.site.devices import Device, Tag, parse_endpoint
from simulators.registers import Register
from simulators.server import Listen, ModbusServer
from tests.support.rogue import Rogue
from tests.support.system import plantwatch, until
from tests.support.virtual_line import VirtualLine, run_cycle, words_reply


@pytest.fixture
def virtual(monkeypatch, own):
    """A function that runs one cycle, on a device that `serve` plays."""

    def virtual(serve, tags, scheme="rtu+tcp", resumed=False, **keys):
        line = VirtualLine(monkeypatch, scheme, serve)
        cycle = own(Cycle(line.site({"plc": {"period": 20, "tags": tags} | keys}), resumed))
        return lambda: run_cycle(line, cycle)[1], cycle

    return virtual


def well(function, address, count):
    return 0.01, words_reply(function, range(address + 1, address + count + 1))


@pytest.mark.parametrize("refusal", [b"\x83\3", b"\x83\4", None])
@pytest.mark.parametrize("hole", [0, 2, 4])
def test_a_merged_read_is_split_around_an_address_that_is_refused_or_silent(virtual, refusal, hole):
    asked = Counter()

    def serve(_, function, address, count):
        asked[bad := address <= hole < address + count] += 1
        return refusal and (0.01, refusal) if bad else well(function, address, count)

    poll, cycle = virtual(serve, {f"t{at}": {"address": at} for at in range(5)}, max_backoff=200)
    for _ in range(60):
        poll()
    asked.clear()
    for _ in range(10):
        assert poll() == {f"t{at}": at + 1 for at in range(5) if at != hole}
    assert asked[True] <= (30 if refusal else 2)
    assert [each.split(":")[0] for each in cycle.problems()] == [
        f"device plc does not give t{hole}"
    ]


def test_a_dead_device_costs_one_timeout_a_poll_and_its_back_off_is_capped(virtual):
    asked, tags = [], {f"t{at}": {"address": at} for at in range(0, 50, 10)}
    poll, _ = virtual(lambda *request: asked.append(request), tags, max_backoff=100)
    requests = []
    for _ in range(18):
        poll()
        requests.append(len(asked))
        asked.clear()
    assert requests == [3, 1, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]


def test_one_lost_reply_costs_a_strict_device_one_poll_and_no_other_kind_of_read(virtual):
    asked = []

    def serve(_, function, address, count):
        asked.append((address, count))
        return None if len(asked) == 2 else well(function, address, count)

    poll, _ = virtual(serve, {"x": {"address": 0, "type": "uint32"}}, period=4, max_registers=2)
    assert [bool(poll()) for _ in range(10)] == [True, False] + [True] * 8
    assert set(asked) == {(0, 2)}
    asked.clear()
    assert poll() and len(asked) == 1


@pytest.mark.parametrize("kind", ["uint16", "uint32"])
def test_a_line_that_loses_a_tenth_of_its_replies_loses_few_more_values(virtual, kind):
    rng = random.Random(0)
    tags = {f"t{at}": {"address": at, "type": kind} for at in (0, 10, 20)}
    poll, _ = virtual(
        lambda _, *request: rng.random() > 0.1 and well(*request), tags, period=1, timeout=0.15
    )
    assert sum(len(poll()) for _ in range(300)) > 0.75 * 900


def test_a_reply_to_the_agents_last_run_is_not_taken(monkeypatch, own):
    delays = iter([3.0])
    line = VirtualLine(monkeypatch, "tcp", lambda _, *ask: (next(delays, 0.1), well(*ask)[1]))
    tags = {"x": {"address": 0}, "y": {"address": 50}}
    site = line.site({"plc": {"period": 20, "timeout": 1.2, "tags": tags}})
    assert run_cycle(line, own(Cycle(site)))[1] == {}
    assert run_cycle(line, own(Cycle(site, resumed=True)))[1] == {"x": 1, "y": 51}


@pytest.mark.parametrize(
    ("tags", "outage", "keys", "doubted"),
    [(3, False, {}, 8), (1, True, {}, 8), (1, False, {}, 0), (3, True, {"zero_hold": 0}, 0)],
)
def test_zeros_that_come_all_at_once_are_believed_only_when_they_last(
    virtual, tags, outage, keys, doubted
):
    level = 9

    def serve(_, function, address, count):
        return None if level is None else (0.01, words_reply(function, [level] * count))

    poll, _ = virtual(serve, {f"t{at}": {"address": at} for at in range(tags)}, period=4, **keys)
    assert poll()["t0"] == 9
    if outage:
        level = None
        poll()
    level = 0
    assert [poll().get("t0") for _ in range(10)] == [None] * doubted + [0] * (10 - doubted)


def test_a_result_that_comes_between_two_requests_is_counted_once(virtual):
    """The analyser finishes at every possible place among the requests."""
    requests = 0

    def serve(_, function, address, count):
        nonlocal requests
        requests += 1
        return 0.01, words_reply(function, [1 + requests // 7])

    poll, _ = virtual(serve, {"x": {"address": 0, "new_counter": "n"}, "n": {"address": 50}})
    counted = [value for _ in range(60) if (value := poll().get("x"))]
    assert counted == list(range(2, 2 + len(counted))) and len(counted) > 15


def test_a_held_result_is_not_counted_again_after_the_agent_restarts(virtual):
    tags = {"x": {"address": 0, "new_period": 60}}
    poll, _ = virtual(lambda _, *request: well(*request), tags, resumed=True)
    assert [bool(poll()) for _ in range(4)] == [False, False, False, True]


def test_a_write_says_whether_it_may_have_landed_and_is_never_sent_twice_or_late(monkeypatch):
    replies, writes = iter([b"\x90\2", None, b"\x10\0\5\0\1"]), []

    def serve(_, function, address, count):
        if function == 3:
            return well(function, address, count)
        writes.append(function)
        return (reply := next(replies)) and (0.01, reply)

    line = VirtualLine(monkeypatch, "tcp", serve)
    tags = {"x": Tag(address=5, writable=True)}
    device = Device(url="tcp://plc", tags=tags, write_function=16)
    reader = DeviceReader(device, Link(parse_endpoint(device.url), connect_delay=2), tags)
    results = [reader.write([("x", 1)], line.now + within) for within in (1, 9, 9, 9)]
    told = [(each.confirmed, each.in_doubt) for each in results]
    assert told == [(0, False), (0, False), (0, True), (1, False)]
    assert writes == [16] * 3


def test_a_device_gets_its_wait_after_connecting_and_its_connection_back(own, tmp_path):
    rogue = own(Rogue("tcp", tmp_path))
    device = Device(url=rogue.url, tags={"x": Tag(address=4)}, connect_delay=0.2, keep_open=False)
    poller = own(Poller({"plc": device}, 1.0))
    for now in range(2):
        began = time.monotonic()
        poller.request(now)
        assert until(poller.collect) == {"x": 4}
        assert rogue.requests[-1][4] - began >= 0.2
        until(lambda: not rogue.connected)
    assert len(rogue.connected_at) == 2


@pytest.mark.parametrize("scheme", ["udp", "rtu+udp", "ascii+tcp", "ascii+udp"])
def test_four_byte_registers_are_read_and_written_on_another_implementation(own, scheme):
    written = []
    registers = [
        Register("a", 7001, "float32", register_bytes=4),
        Register("b", 7002, "uint32", register_bytes=4, writable=True),
    ]
    server = own(ModbusServer(Listen(scheme), {254: registers}, lambda *a: written.append(a)))
    server.publish({"a": 1.5})
    tags = {r.signal: Tag(address=r.address, type=r.type, writable=r.writable) for r in registers}
    url = f"{scheme}://127.0.0.1:{server.port}"
    device = Device(url=url, tags=tags, register_bytes=4, unit_id=254, timeout=10)
    reader = own(DeviceReader(device, Link(parse_endpoint(url)), tags))
    assert reader.write([("b", 123456)]).confirmed and written == [("b", 123456)]
    assert {n: r.value for n, r in ChainMap(*reader.poll(0)).items()} == {"a": 1.5, "b": 123456}
    assert server.requests == 2


def test_probe_finds_a_value_that_only_a_rare_type_gives(own):
    registers = [Register("a", 0, "bcd16"), Register("b", 1, "mod10k32", order="CDAB")]
    server = own(ModbusServer(Listen("udp"), {1: registers}))
    server.publish({"a": 1234, "b": 7654321})
    url = f"udp://127.0.0.1:{server.port}"
    assert 'address = 0, type = "bcd16"' in plantwatch("probe", url, "--near", 1234)
    said = plantwatch("probe", url, "--near", 7654321)
    assert 'address = 1, type = "mod10k32", order = "CDAB"' in said
    assert "signmag" not in said
