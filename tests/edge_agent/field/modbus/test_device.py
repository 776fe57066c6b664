"""One device over real sockets and a pty pair, well-behaved and not."""

import random
import time
from collections import ChainMap, Counter
from itertools import pairwise

import pytest

from edge_agent.field.modbus.device import DeviceReader
from edge_agent.field.modbus.link import Link
from edge_agent.site.devices import Device, Tag, parse_endpoint
from simulators.registers import Register
from simulators.server import Listen, ModbusServer
from tests.support.rogue import Rogue, framed
from tests.support.system import until

TRANSPORTS = pytest.mark.parametrize("scheme", ["tcp", "udp", "rtu+tcp", "rtu", "ascii"])
FAULTS = [
    "late",
    "late_exception",
    "short",
    "long",
    "cut",
    "garbled",
    "wrong_function",
    "wrong_unit",
    "silent",
    "exception",
]


@pytest.fixture
def connect(own, tmp_path):
    def connect(tags, scheme="tcp", late_s=0.0, **keys):
        rogue = own(Rogue(scheme, tmp_path, late_s))
        device = Device(url=rogue.url, tags=tags, **keys)
        reader = own(DeviceReader(device, Link(parse_endpoint(rogue.url)), tags))
        return rogue, lambda now=0.0: dict(ChainMap(*reader.poll(now))), reader

    return connect


@TRANSPORTS
def test_no_wrong_value_is_ever_marked_good(connect, scheme):
    """Three reads of one shape, whose values tell which read and which poll they belong to."""
    addresses = (100, 200, 300)
    tags = {f"{a}": Tag(address=a, type="uint32") for a in addresses}
    rogue, poll, _ = connect(tags, scheme, late_s=0.13, timeout=0.05)
    rng, done, good = random.Random(1), Counter(), 0

    def behave(_):
        done[how := rng.choice(FAULTS) if rng.random() < 0.25 else "well"] += 1
        return how

    rogue.behave, count = behave, 0
    while min(done[fault] for fault in FAULTS) < 3 or good < 100:
        count += 1
        assert count < 20_000, (done, good)
        rogue.words = {a + 1: count for a in addresses}
        for name, reading in poll().items():
            if reading.quality == "good":
                assert divmod(reading.value, 65536) == (int(name), count)
                good += 1
        time.sleep(0.005)


@pytest.mark.parametrize("scheme", ["tcp", "udp", "rtu+tcp", "rtu", "ascii+tcp"])
def test_a_late_reply_never_answers_the_next_request_whatever_its_number(connect, scheme):
    rogue, poll, _ = connect({"x": Tag(address=5)}, scheme, late_s=0.4, timeout=0.25)
    rogue.stamp = lambda _: rogue.newest_transaction
    rogue.words, script = {5: 111, 6: 0}, iter(["late"])
    rogue.behave = lambda _: next(script, "well")
    assert poll()["x"].quality == "no_reply"
    rogue.words = {5: 222, 6: 0}
    first_good = until(lambda: (reading := poll()["x"]).quality == "good" and reading)
    assert first_good.value == 222
    assert {request[2:4] for request in rogue.requests} == {(5, 1)}


@TRANSPORTS
def test_all_four_tables_are_read(connect, scheme):
    places = {"h": ("holding", 7), "i": ("input", 65535), "d": ("discrete", 3)}
    places |= {f"c{n}": ("coil", n) for n in range(10)}
    rogue, poll, _ = connect({k: Tag(table=t, address=a) for k, (t, a) in places.items()}, scheme)
    rogue.words = {7: 0, 65535: 9, 3: 1, 9: 1}
    values = {name: reading.value for name, reading in poll().items()}
    assert values == dict.fromkeys(places, 0) | {"i": 9, "d": 1, "c3": 1, "c9": 1}
    assert sorted(request[1] for request in rogue.requests) == [1, 2, 3, 4]


def test_a_merged_read_over_a_missing_register_is_split_and_stays_split(connect):
    tags = {f"t{a}": Tag(address=a) for a in (0, 1, 4, 5, 6)}
    rogue, poll, _ = connect(tags, max_gap=5)
    rogue.holes = {2, 6}
    qualities = {name: reading.quality for name, reading in poll().items()}
    assert qualities == dict.fromkeys(tags, "good") | {"t6": "refused"}
    rogue.requests.clear()
    poll()
    assert [request[2:4] for request in rogue.requests] == [(0, 2), (4, 1), (5, 1), (6, 1)]


def test_a_device_gets_the_pause_and_the_short_requests_that_it_needs(connect):
    rogue, poll, _ = connect(
        {f"t{a}": Tag(address=a) for a in range(6)}, max_registers=2, pause=0.05
    )
    poll()
    assert [request[3] for request in rogue.requests] == [2, 2, 2]
    assert all(after[4] - before[4] >= 0.05 for before, after in pairwise(rogue.requests))


def test_a_connection_closed_while_idle_costs_no_poll(connect):
    rogue, poll, _ = connect({"x": Tag(address=1)})
    poll()
    rogue.hang_up()
    time.sleep(0.1)
    assert poll()["x"].quality == "good"


def test_a_device_that_serves_one_request_a_connection_gives_every_tag(connect):
    rogue, poll, _ = connect({f"t{a}": Tag(address=a) for a in (1, 10, 20)}, timeout=10)
    served = []

    def behave(_):
        if len(rogue.connected_at) in served:
            rogue.hang_up()
            return "silent"
        served.append(len(rogue.connected_at))
        return "well"

    rogue.behave = behave
    for _ in range(3):
        assert {n: each.value for n, each in poll().items()} == {"t1": 1, "t10": 10, "t20": 20}


def test_noise_before_a_reply_and_a_reply_in_pieces_are_no_fault(connect):
    rogue, poll, _ = connect({"x": Tag(address=7)}, "rtu+tcp", unit_id=3, timeout=10)
    say = rogue.say

    def dribble(frame):
        for byte in b"\0\xff" + frame + b"\0":
            say(bytes([byte]))
            time.sleep(0.002)

    rogue.say = dribble
    assert [poll()["x"].value for _ in range(3)] == [7] * 3


def test_a_device_that_numbers_every_reply_0_is_read_once_the_site_says_so(connect):
    for ids, quality in ((True, "bad_reply"), (False, "good")):
        rogue, poll, reader = connect({"x": Tag(address=7)}, transaction_ids=ids)
        rogue.stamp = lambda _: bytes(2)
        assert poll()["x"].quality == quality
        assert ("transaction_ids = false" in reader.health.status().last_error) == ids


def test_the_replies_to_a_second_client_are_noticed_refused_and_named(connect):
    rogue, poll, reader = connect({"x": Tag(address=7)}, "rtu+tcp")
    assert poll()["x"].value == 7

    def overheard():
        for value in (5, 6):
            rogue.say(framed("rtu", b"", 1, bytes([3, 2, 0, value])))
        time.sleep(0.05)
        return poll()["x"]

    until(lambda: overheard().quality == "bad_reply")
    assert {overheard().quality for _ in range(3)} == {"bad_reply"}
    assert "second master" in reader.health.problem
    assert until(lambda: (reading := poll()["x"]).new and reading).value == 7


def test_scale_factors_ranges_and_quality_tags_decide_the_quality(connect):
    tags = {
        "power": Tag(address=0, scale_factor="exponent", valid=(0, 500), quality="healthy"),
        "exponent": Tag(address=1, type="int16"),
        "healthy": Tag(address=2, bit=3),
    }
    rogue, poll, _ = connect(tags)

    def power(*words):
        rogue.words = dict(enumerate(words))
        return poll()["power"]

    assert power(1234, 0xFFFF, 8)[:2] == ("good", pytest.approx(123.4))
    assert power(1234, 0, 8).quality == "invalid"
    assert power(1234, 0x8000, 8).quality == "no_scale"
    assert power(1234, 0xFFFF, 7).quality == "flagged"
    assert power(0xFFFF, 0xFFFF, 8).quality == "missing"


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [0, 1, 2, 3, 4, 5, 6, 7]),
        ({"new": "change"}, [2]),
        ({"new_counter": "count"}, [2, 5]),
        ({"new_period": 3.0}, [0, 2, 5]),
    ],
)
def test_a_result_that_an_analyser_holds_is_counted_once(connect, keys, expected):
    rogue, poll, _ = connect({"x": Tag(address=0, **keys), "count": Tag(address=1)}, period=1)
    new = []
    for now, (value, count) in enumerate([(7, 1)] * 2 + [(8, 2)] * 3 + [(8, 3)] * 3):
        rogue.words = {0: value, 1: count}
        new += [now] * poll(now)["x"].new
    assert new == expected


def test_only_a_tag_that_the_site_makes_writable_can_be_written(own):
    written = []
    registers = [
        Register("open", 0, writable=True),
        Register("word", 2, "int16", writable=True),
        Register("lamp", 0, "bool", "coil", writable=True),
        Register("shut", 3, "int16", writable=True),
    ]
    server = own(ModbusServer(Listen(), {1: registers}, lambda *each: written.append(each)))
    tags = {
        r.signal: Tag(address=r.address, type=r.type, table=r.table, writable=r.signal != "shut")
        for r in registers
    }
    device = Device(url=f"tcp://127.0.0.1:{server.port}", tags=tags)
    reader = own(DeviceReader(device, Link(parse_endpoint(device.url)), tags))
    wanted = [("open", 1.5), ("word", -3), ("lamp", 1)]
    assert reader.write(wanted).confirmed == 3
    with pytest.raises(PermissionError):
        reader.write([("shut", 1)])
    assert written == wanted
