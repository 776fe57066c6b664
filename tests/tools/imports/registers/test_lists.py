"""Register lists as vendors write them. No scale, order or table may vanish without a word."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.register_lists import keys
from tools.cli import main
from tools.imports.registers.scales import Line, parse_scale, split_scale
from tools.imports.registers.spelling import parse_type

HEADERS = [
    "",
    "Address;Name;Type;Scale;Unit;Size",
    "Offset;Name;Type;Bit;Order;Raw range",
    "Name;Register",
]
JUMBLE = [
    "",
    "0",
    "40001",
    "0x1F",
    "1.000",
    "2-1",
    "²",
    "u16",
    "float",
    "bool",
    "a",
    "x/0",
    "0V",
    "1e999",
    "little",
]


@pytest.mark.parametrize(
    ("headings", "cells", "scale", "offset"),
    [
        ("Division factor", "100", 0.01, None),
        ("Transform", "scale(0.25)", 0.25, None),
        ("Formula", "(raw - 4000) / 160", 0.00625, -25),
        ("Conversion", "value*0,1-40", 0.1, -40),
        ("Decimal places", "2", 0.01, None),
        ("Exponent", "-3", 0.001, None),
        ("Resolution", "0.5 bar/bit", 0.5, None),
        ("Raw range;Eng range", "0-4000;-50..150 °C", 0.05, -50),
        ("Multiplier;Divisor", "3;8", 0.375, None),
        ("Multiplier", "\uff10.\uff15", 0.5, None),
        ("Unit", "0,01 Hz", 0.01, None),
        ("Unit;Divisor", "0.1A;10", 0.1, None),
        ("Scaling;Raw Low;Raw High;Scaled Low;Scaled High", "Linear;800;4000;-20;60", 0.025, -40),
        ("Scaling;Raw Low;Raw High;Scaled Low;Scaled High", "None;0;10;0;1", None, None),
        ("Raw min;Raw max;EU min;EU max;Negate", "0;200;0;100;1", -0.5, None),
    ],
)
def test_a_scale_is_read_wherever_the_list_keeps_it(imported, headings, cells, scale, offset):
    tags = imported(f"Address;Name;Type;{headings}\n0;a;u16;{cells}\n")
    assert keys(tags, "scale", "offset") == [(scale, offset)]


@pytest.mark.parametrize(
    ("unit", "scale", "plain"),
    [
        ("10mV", 10, "mV"), ("°C/10", 0.1, "°C"), ("1/10 bar", 0.1, "bar"), ("V (x0.1)", 0.1, "V"),
        ("x 0.01 kWh", 0.01, "kWh"), ("10^-2 A", 0.01, "A"), ("tenths of a degree", 0.1, "degree"),
        ("0.10%", 0.1, "%"), ("1/min", 1, "1/min"), ("4-20mA", 1, "4-20mA"), ("m3/h", 1, "m3/h"),
        ("l/100km", 1, "l/100km"), ("0=off", 1, "0=off"), ("lx", 1, "lx"),
    ],
)  # fmt: skip
def test_a_scale_comes_out_of_its_unit_and_nothing_else_does(unit, scale, plain):
    assert split_scale(unit) == (Line(scale), plain)


@pytest.mark.parametrize(
    "formula", ["x*x", "1/0", "9**9**9", "__import__('os')", "sqrt(x)", "A_SF", "(" * 300]
)
def test_a_formula_that_is_no_straight_line_is_refused(formula):
    with pytest.raises(ValueError, match="not understood"):
        parse_scale(formula)


@pytest.mark.parametrize(
    ("headings", "cells", "order"),
    [
        ("Swap words", "yes", "CDAB"),
        ("Mixed endian", "FALSE", None),
        ("Word order", "LSW first", "CDAB"),
        ("Endianness", "Big-endian byte swap", "BADC"),
        ("Byte order", "3-4-1-2", "CDAB"),
        ("Byte order;Word order", "big;little", "CDAB"),
        ("Byte swap;Word swap", "1;1", "DCBA"),
    ],
)
def test_an_order_is_read_in_words(imported, headings, cells, order):
    assert keys(imported(f"Address;Name;Type;{headings}\n0;a;float;{cells}\n"), "order") == [order]


def test_little_endian_is_asked_about_and_the_answer_is_for_those_rows_alone(imported):
    text = "Address,Name,Type,Word order\n0,a,f32,Big endian\n2,b,f32,Little endian\n"
    assert imported(text) is None
    assert "for b," in imported.said
    assert keys(imported(text, "--order DCBA"), "order") == [None, "DCBA"]


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("BCD", ("bcd16", None, None)), ("LBCD", ("bcd32", None, None)), ("8-digit BCD", ("bcd32", None, None)),
        ("Sign-Magnitude", ("signmag16", None, None)), ("INT32 SM", ("signmag32", None, None)),
        ("signed magnitude 64", ("signmag64", None, None)), ("UINT32-M10K", ("mod10k32", None, None)),
        ("MOD10_3", ("mod10k48", None, None)), ("Modulo-10000", ("mod10k32", None, None)),
        ("U48", ("uint48", None, None)), ("48-bit signed", ("int48", None, None)),
        ("High byte", ("uint8", None, "high")), ("INT8 (LSB)", ("int8", None, "low")),
        ("uint8_hi", ("uint8", None, "high")), ("Float swapped", ("float32", "CDAB", None)),
        ("32BIT_UINT_3412", ("uint32", "CDAB", None)), ("float32_be", ("float32", "ABCD", None)),
        ("INT8", ("int8", None, None)), ("Double", ("float64", None, None)), ("Single", ("float32", None, None)),
    ],
)  # fmt: skip
def test_vendors_spellings_of_a_type(text, kind):
    assert parse_type(text) == kind


def test_odd_types_become_tags_that_the_site_file_takes(imported):
    tags = imported("Address,Name,Type,Bit\n0,a,High byte,\n1,b,LBCD,\n3,c,MOD10_4,\n7,d,bool,5\n")
    assert keys(tags, "type", "byte", "bit") == [
        ("uint8", "high", None), ("bcd32", None, None), ("mod10k64", None, None), ("uint16", None, 5),
    ]  # fmt: skip


@pytest.mark.parametrize("sizes", [(1, 2, 4), (2, 4, 8)], ids=["registers", "bytes"])
def test_a_type_with_no_width_takes_it_from_the_size(imported, sizes):
    text = "Address,Name,Type,Length\n0,a,Signed,{}\n1,b,Unsigned,{}\n3,c,Float,{}\n".format(*sizes)
    assert keys(imported(text), "type") == ["int16", "uint32", "float64"]


@pytest.mark.parametrize(
    ("heading", "cells", "role", "flags", "key", "values"),
    [
        ("Precision", ("1", "2"), "scale", "--scale decimals", "scale", [0.1, 0.01]),
        ("Gewicht", ("0.1", "0.01"), "scale", "--scale multiply", "scale", [0.1, 0.01]),
        ("Format", ("FIX1", "FIX3"), "scale", "", "scale", [0.1, 0.001]),
        ("Layout", ("CDAB", "CDAB"), "order", "", "order", ["CDAB", "CDAB"]),
        ("Bereich", ("Input", "Holding"), "table", "", "table", ["input", "holding"]),
    ],
)
def test_an_unused_column_that_looks_as_if_it_mattered_stops_the_import(
    imported, heading, cells, role, flags, key, values
):
    text = f"Address,Name,Type,{heading},Access\n0,a,u32,{cells[0]},R\n2,b,u32,{cells[1]},RW\n"
    assert imported(text) is None
    assert f"--column {role}={heading}, or --ignore-column {heading}" in imported.said
    assert keys(imported(text, f"--column {role}={heading} {flags}"), key) == values
    assert imported(text, "--ignore-column 4")
    assert f"not used: '{heading}', 'Access'" in imported.said


def test_limits_and_defaults_are_not_taken_for_scales_but_a_remark_is_pointed_out(imported):
    text = "Order,Address,Name,Type,Min,Default,Notes\n1,0,a,u16,1,10,\n2,1,b,u16,10,100,value x10\n3,2,c,u16,1,1,\n"
    assert keys(imported(text), "scale") == [None] * 3
    assert "line 3 (b) has no scale, yet says 'x10'" in imported.said


@pytest.mark.parametrize(
    ("text", "flag", "key", "values"),
    [
        ("Offset,Name,Type,SF\n0,ID,u16,\n1,L,u16,\n2,W,s16,-1\n", "--start-address 40121", "address", [40121, 40122, 40123]),
        ("Address,Name,Type\n0200,a,u16\n0201,b,u16\n", "--radix hex", "address", [512, 513]),
        ("Address,Name,Type,Unit\n0,a,u16,bar x100\n", "--unit-scale divide", "scale", [0.01]),
        ("Address;Name;Type;Multiplier\n0;a;u16;1.000\n", "--decimal ,", "scale", [1000]),
        ("Nr,Wo,Was,Art\n1,0,a,u16\n2,5,b,s16\n", "--column address=2 --column name=3", "address", [0, 5]),
    ],
)  # fmt: skip
def test_what_a_list_leaves_open_is_asked_for(imported, text, flag, key, values):
    assert imported(text) is None
    assert flag.split()[0] in imported.said
    assert keys(imported(text, flag), key) == values


def test_a_column_of_signs_counts(imported):
    text = "Address,Name,Type,Signed\n%MW0,a,word,yes\n%MW1,b,dint,no\n"
    assert keys(imported(text), "address", "type") == [(0, "int16"), (1, "uint32")]


@settings(max_examples=150)
@given(
    st.lists(st.lists(st.sampled_from(JUMBLE), max_size=6), max_size=5), st.sampled_from(HEADERS)
)
def test_any_jumble_is_sound_tags_or_a_plain_error(tmp_path_factory, rows, header):
    path = tmp_path_factory.mktemp("list") / "list.csv"
    path.write_text("\n".join([header, *map(";".join, rows)]))
    assert main(["import-map", str(path), "--scale", "divide"]) in (0, 2)


def test_one_address_with_a_letter_shows_that_all_are_hex(imported):
    rows = "".join(f"{0x300 + n:04X},p{n},u16\n" for n in range(11))
    assert keys(imported(f"Address,Name,Type\n{rows}"), "address") == list(range(0x300, 0x30B))


def test_a_list_with_no_header_loses_no_row(imported):
    tags = imported("power\t0x10\tfloat\nenergy\t0x12\tu32\n")
    assert list(zip(tags, keys(tags, "address", "type"), strict=True)) == [
        ("power", (16, "float32")),
        ("energy", (18, "uint32")),
    ]


def test_titles_give_the_table_of_the_rows_below_them(imported):
    text = "Address,Name,Type\nInput registers\n0,a,u16\nHolding registers (FC 3)\n0,b,u16\n"
    assert keys(imported(text), "table") == ["input", "holding"]


def test_odd_spaces_and_code_pages(imported):
    tags = imported(
        "Register;Name;Type\n30\xa0011;Уровень;s16\n4x0002;Flow;s16\n", "--base modicon", "cp1251"
    )
    assert list(zip(tags, keys(tags, "table", "address"), strict=True)) == [
        ("Уровень", ("input", 10)),
        ("Flow", ("holding", 1)),
    ]
