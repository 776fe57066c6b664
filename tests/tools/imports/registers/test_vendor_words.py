"""A vendor's own words for types, a PLC's own addresses, and tags that overlap."""

import pytest

from tests.support.register_lists import keys

CODED = "Register,Name,Data type\n10,Supply,3\n11,Pressure,4\n12,Starts,9\n"


def test_codes_for_types_are_named_with_the_flag_that_maps_them(imported):
    assert imported(CODED, "--base 0") is None
    assert "'3', '4', '9' are not known" in imported.said and "--type WORD=" in imported.said
    tags = imported(CODED, "--base 0 --type 3=int16*0.1,4=int16/100 --type 9=uint32")
    assert keys(tags, "type", "scale") == [("int16", 0.1), ("int16", 0.01), ("uint32", None)]


def test_one_type_for_all_does_not_hide_a_column_of_codes(imported):
    assert imported(CODED, "--base 0 --type int16")
    assert "'3', '4', '9' are not known" in imported.said


def test_unknown_words_in_half_the_rows_stop_until_they_are_mapped_or_left_out(imported):
    listed = "Address,Name,Type\n1,a,Temp\n2,b,Temp\n3,c,Word\n4,d,Word\n"
    assert imported(listed, "--base 0") is None
    assert keys(imported(listed, "--base 0 --type temp=int16x0.5"), "scale") == [
        0.5,
        0.5,
        None,
        None,
    ]
    assert list(imported(listed, "--base 0 --type Temp=none")) == ["c", "d"]


@pytest.mark.parametrize("flag", ["3=int17", "3=int16*0", "3=", "3=int16*a"])
def test_a_bad_meaning_is_refused(imported, flag):
    assert imported(CODED, f"--base 0 --type {flag}") is None
    assert f"--type {flag}" in imported.said


@pytest.mark.parametrize(
    ("words", "kinds"),
    [
        (["INT", "INT2"], [("int16", None), ("int32", None)]),
        (["INT2", "REAL4"], [("int16", None), ("float32", None)]),
        (["floatsw", "doublebe"], [("float32", "CDAB"), ("float64", None)]),
        (["S32-000007", "US16-000002"], [("int32", None), ("uint16", None)]),
    ],
)
def test_rarer_words_for_types_are_known(imported, words, kinds):
    listed = f"Address,Name,Kind\n0,a,{words[0]}\n10,b,{words[1]}\n"
    assert keys(imported(listed, "--column type=Kind"), "type", "order") == kinds


@pytest.mark.parametrize("own", [("DF1", "DF2", "DF3"), ("1", "2", "3"), ("V2000", "V2002", "A1")])
def test_the_modbus_address_wins_over_the_plcs_own(imported, own):
    rows = "".join(f"{cell},t{k},float,{400101 + 2 * k}\n" for k, cell in enumerate(own))
    assert keys(imported("Address,Name,Type,Modbus Address\n" + rows), "address") == [100, 102, 104]


@pytest.mark.parametrize("formula", ["x * Math.pow(10, sf['7'])", "raw * 10^Volts_SF"])
def test_a_formula_may_take_its_power_of_ten_from_another_register(imported, formula):
    tags = imported(f"Address;Name;Type;Formula\n0;Volts;uint16;{formula}\n7;Volts_SF;int16;\n")
    assert tags["Volts"]["scale_factor"] == "Volts_SF"


def test_one_type_for_all_that_makes_tags_overlap_stops(imported):
    listed = "Address,Name\n0,a\n2,b\n4,c\n5,d\n"
    assert imported(listed, "--type float32") is None
    assert "c (float32 at 4) and d (float32 at 5)" in imported.said
    assert len(imported(listed, "--type float32 --keep-overlaps")) == 4
    assert "tags overlap" in imported.said


def test_a_few_overlaps_are_named_and_the_bits_of_a_word_are_none(imported):
    listed = "Address,Name,Type\n0,word,u16\n0.1,one,bool\n0.2,two,bool\n2,long,u32\n"
    assert imported(listed) and "overlap" not in imported.said
    assert imported(listed + "3,half,u16\n")
    assert "long (uint32 at 2) and half (uint16 at 3)" in imported.said
