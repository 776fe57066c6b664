import math
from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient

from edge_agent.field.modbus.codec import Codec
from edge_agent.site.devices import Order, Tag, TypeName
from simulators.registers import Register

ORDERS = st.sampled_from(get_args(Order))
TYPES = st.sampled_from(get_args(TypeName)[1:])
COMMON_TYPES = st.sampled_from(get_args(TypeName)[1:9])
WORDS = st.lists(st.integers(0, 65535), min_size=4, max_size=4)


def decode(words, **keys):
    return Codec(Tag(address=0, **keys)).decode(words)


@pytest.mark.parametrize(
    ("order", "words"),
    [
        ("ABCD", [0x47F1, 0x2000]),
        ("CDAB", [0x2000, 0x47F1]),
        ("BADC", [0xF147, 0x0020]),
        ("DCBA", [0x0020, 0xF147]),
    ],
)
def test_123456_is_read_in_each_byte_order(order, words):
    assert decode(words, type="float32", order=order) == 123456.0


@settings(max_examples=500)
@given(COMMON_TYPES, ORDERS, WORDS)
def test_any_registers_decode_as_pymodbus_decodes_them(kind, order, words):
    words = words[: Tag(address=0, type=kind).width]
    swapped = [(w >> 8 | w << 8) & 0xFFFF for w in words] if order in ("BADC", "DCBA") else words
    expected = ModbusTcpClient.convert_from_registers(
        list(swapped),
        ModbusTcpClient.DATATYPE[kind.upper()],
        word_order="little" if order in ("CDAB", "DCBA") else "big",
    )
    ours = decode(words, type=kind, order=order, missing=())
    assert ours == (float(expected) if math.isfinite(expected) else None)


@settings(max_examples=500)
@given(TYPES, ORDERS, st.floats(-1, 1), st.sampled_from([1, 0.01, -2.5]), st.integers(-50, 50))
def test_the_agent_and_the_simulator_agree_on_every_layout(kind, order, share, scale, offset):
    tag = Tag(address=0, type=kind, order=order, scale=scale, offset=offset)
    low, high = tag.raw_limits
    raw = int((share if low else abs(share)) * min(high - 1, 32000 if "float" in kind else 1e13))
    value, codec = raw * scale + offset, Codec(tag)
    served = Register("x", 0, kind, order=order, scale=scale, offset=offset)
    assert codec.encode(value) == served.encode(value)
    assert codec.decode(served.encode(value)) == pytest.approx(value, abs=1e-9)
    assert served.decode(codec.encode(value)) == pytest.approx(value, abs=1e-9)
    assert tag.bits == 8 or codec.decode(served.encode(math.nan)) is None


@pytest.mark.parametrize(
    ("words", "keys", "value"),
    [
        ([0x63FB], {"type": "int8"}, -5),
        ([0x63FB], {"type": "uint8", "byte": "high"}, 0x63),
        ([0x1234], {"type": "bcd16"}, 1234),
        ([0x5678, 0x1234], {"type": "bcd32", "order": "CDAB"}, 12345678),
        ([0x8064], {"type": "signmag16"}, -100),
        ([0x8001, 0], {"type": "signmag32"}, -65536),
        ([12, 3456], {"type": "mod10k32"}, 123456),
        ([0xFB2E, 0xE9D2], {"type": "mod10k32"}, -12345678),
        ([3, 2, 1], {"type": "mod10k48", "order": "CDAB"}, 100020003),
        ([0, 1, 0], {"type": "uint48"}, 65536),
        ([0xFFFF, 0xFFFF, 0xFFFE], {"type": "int48"}, -2),
    ],
)
def test_the_rare_types_are_read_and_served(words, keys, value):
    assert decode(words, **keys) == value
    assert Register("x", 0, **keys).decode(words) == value


@given(st.integers(0, 2**32 - 1), st.integers(0, 31))
def test_a_bit_is_counted_from_the_least_significant(value, bit):
    assert decode(divmod(value, 65536), type="uint32", bit=bit) == int(f"{value:032b}"[-1 - bit])


@pytest.mark.parametrize(
    ("words", "keys"),
    [
        ([0x8000], {"type": "int16", "scale": 0.1}),
        ([0xFFFF], {"type": "uint16", "offset": -40}),
        ([0x8000], {"type": "int16", "missing": (0x8000,)}),
        ([0x8000], {"type": "uint16", "missing": (-32768,)}),
        ([0x7FC0, 0], {"type": "float32"}),
        ([0x7F7F, 0xFFFF], {"type": "float32"}),
        ([0xFF7F, 0xFFFF], {"type": "float32", "missing": (-9999,)}),
        ([0x12A4], {"type": "bcd16"}),
        ([0x9999], {"type": "bcd16", "missing": (9999,)}),
        ([0x9999], {"type": "bcd16", "missing": (0x9999,)}),
        ([1, 10000], {"type": "mod10k32"}),
        ([0x7F80, 0], {"type": "float32"}),
        ([0xC61C, 0x3F9A], {"type": "float32", "missing": (-9999.9,), "scale": 2}),
    ],
)
def test_a_sleeping_device_is_missing_before_scaling_and_never_zero(words, keys):
    assert decode(words, **keys) is None


@pytest.mark.parametrize("value", [40000, math.nan, math.inf])
def test_a_value_that_does_not_fit_is_refused_and_not_wrapped(value):
    with pytest.raises(ValueError, match="does not fit"):
        Codec(Tag(address=0, type="int16")).encode(value)
