from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from edge_agent.field.modbus.plan import overfull_lines, plan_reads, split
from edge_agent.site.devices import Device, Tag

WIDTHS = {"int16": 1, "float32": 2, "float64": 4, "bool": 1}


@st.composite
def devices(draw):
    """Tags in clusters anywhere in the address range, its two ends included."""
    centres = draw(
        st.lists(st.sampled_from([0, 65535]) | st.integers(0, 65535), min_size=1, max_size=3)
    )
    tags = {}
    for n in range(draw(st.integers(1, 30))):
        table = draw(st.sampled_from(["holding", "holding", "input", "coil", "discrete"]))
        kind = "bool" if table in ("coil", "discrete") else draw(st.sampled_from(list(WIDTHS)))
        near = draw(st.sampled_from(centres)) + draw(st.integers(-8, 8) | st.integers(-200, 200))
        tags[f"t{n}"] = Tag(address=min(max(near, 0), 65536 - WIDTHS[kind]), table=table, type=kind)
    limits = {"max_registers": draw(st.integers(4, 125)), "max_bits": draw(st.integers(1, 2000))}
    return Device(
        url="tcp://plc", tags=tags, max_gap=draw(st.sampled_from([0, 0, 5, 300])), **limits
    )


def needed(device, names):
    tags = [device.tags[name] for name in names]
    return sorted({tag.address + i for tag in tags for i in range(WIDTHS[tag.type])})


@settings(max_examples=300)
@given(devices())
def test_every_tag_is_read_whole_and_once_within_the_limits_and_with_no_unasked_gap(device):
    reads = plan_reads(device, device.tags)
    assert sorted(name for read in reads for name in read.tags) == sorted(device.tags)
    for read in reads:
        addresses = needed(device, read.tags)
        assert {device.tags[name].table for name in read.tags} == {read.table}
        assert (addresses[0], addresses[-1]) == (read.address, read.address + read.count - 1)
        assert read.address + read.count <= 65536
        bits = read.table in ("coil", "discrete")
        assert read.count <= (device.max_bits if bits else device.max_registers)
        assert all(after - before - 1 <= device.max_gap for before, after in pairwise(addresses))


@given(devices())
def test_no_two_neighbouring_reads_could_have_been_one(device):
    for one, other in pairwise(plan_reads(device, device.tags)):
        most = device.max_bits if one.table in ("coil", "discrete") else device.max_registers
        assert (
            one.table != other.table
            or other.address - one.address - one.count > device.max_gap
            or other.address + other.count - one.address > most
        )


@given(devices())
def test_a_split_keeps_every_tag_in_smaller_reads(device):
    for read in plan_reads(device, device.tags):
        if len(read.tags) > 1:
            parts = split(device, read)
            assert sorted(name for each in parts for name in each.tags) == sorted(read.tags)
            assert all(len(each.tags) < len(read.tags) for each in parts)


def test_a_scale_factor_is_in_its_values_request_and_a_counter_is_read_first():
    tags = {
        "power": Tag(address=10, scale_factor="exponent", new_counter="count"),
        "exponent": Tag(address=40, type="int16"),
        "count": Tag(address=900),
    }
    reads = plan_reads(Device(url="tcp://plc", tags=tags), tags)
    assert [(read.address, read.count) for read in reads] == [(900, 1), (10, 31)]


def test_a_serial_line_that_cannot_carry_its_polls_is_warned_of():
    """At 9600 baud, 8E1, a read of 100 registers is 213 characters of 11 bits: 244 ms."""
    tags = {f"t{a}": Tag(address=a) for a in range(100)}
    units = {
        f"{n}": Device(url="rtu:///dev/x?baud=9600", unit_id=n, tags=tags) for n in range(1, 6)
    }
    assert ["at least 122%" in each for each in overfull_lines(units)] == [True]
    del units["5"]
    assert overfull_lines(units) == []
