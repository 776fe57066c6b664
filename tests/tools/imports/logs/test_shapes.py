"""JSON, a row for each day, several worksheets and Parquet. `test_any_form` has their usual forms."""

import base64
import json
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from edge_agent.common.errors import InputError
from tests.support.exports import workbook
from tests.support.logs import T0, N, same
from tools.cli import main
from tools.imports.logs import LogOptions, read_logs
from tools.imports.sheets import records

MIDNIGHT = T0 - 14.5 * 3600
A, B = "2024-03-15T14:30:00Z", "2024-03-15T14:31:00Z"


@pytest.mark.parametrize(
    ("document", "columns"),
    [
        ({"power": {"unit": "W", "values": [{"date": A, "value": None}, {"date": B, "value": 2}]}}, {"power": [N, 2]}),
        ([{"ts": A, "values": {"a": 1, "pump": {"on": True}}}, {"ts": B, "values": {"a": 2}}], {"a": [1, 2], "pump.on": [1, N]}),
        ({A: {"a": 1}, B: {"a": 2}}, {"a": [1, 2]}),
        ([["time", "a"], [A, 1], [B, 2]], {"a": [1, 2]}),
        ({"columns": ["a"], "index": [A, B], "data": [[1], [2]]}, {"a": [1, 2]}),
        ({"p1": [{"t": A, "a": 1}, {"t": B, "a": 2}], "p2": [{"t": A, "a": 3}, {"t": B, "a": 4}]}, {"p1.a": [1, 2], "p2.a": [3, 4]}),
        ({"Items": [{"Name": "a", "Items": [{"Timestamp": A, "Value": 1, "Good": True}, {"Timestamp": B, "Value": 0, "Good": False}]}]}, {"a": [1, N]}),
        ([{"topic": "a", "payload": 1, "time": A}, {"topic": "b", "payload": 2, "time": B}], {"a": [1, N], "b": [N, 2]}),
    ],
    ids=range(8),
)  # fmt: skip
def test_json_is_read_wherever_its_records_lie(read, document, columns):
    assert same(read(json.dumps(document)), [T0, T0 + 60], **columns)


def test_a_last_line_of_json_that_was_cut_short_costs_only_itself(read):
    assert same(read(f'{{"time": "{A}", "a": 1}}\n{{"time": "{B}", "a'), [T0], a=[1])
    assert "line 2 is cut short" in read.notes


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"time": 1, "a": 1}\n{"time": 2 "a": 2}\n{"time": 3, "a": 3}\n', "line 2, column 12"),
        ('{"a": ' * 5000 + "1" + "}" * 5000, "nested too deeply"),
        ('{"data": []}', "no list of records"),
        ('[{"a": 1, "b": 5}, {"a": 0, "b": 3}, {"a": 4, "b": 9}]', "no time column"),
    ],
    ids=range(4),
)
def test_bad_json_is_refused_with_its_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_json_past_its_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(records, "MOST_BYTES", 20)
    with pytest.raises(InputError, match="over the limit"):
        read(json.dumps([{"time": A, "a": 1}]))


def test_a_table_that_starts_with_a_bracket_is_no_json(read):
    assert same(read("[Header]\ntime,a\n0,1\n1,2\n"), [0, 1], a=[1, 2])


def test_a_day_that_starts_at_six_runs_on_past_midnight(read):
    log = read("Day;06:00;14:00;22:00;02:00;Sum\n15.03.2024;1,5;2;;4;7,5\nTotal;1,5;2;0;4;7,5\n")
    assert same(log, MIDNIGHT + 3600 * np.array([6, 14, 26]), file0=[1.5, 2, 4])
    assert "not read: 'Sum'" in read.notes


def test_a_column_for_each_day_is_asked_about_and_read_transposed(read):
    export = "Time,2024-03-15,2024-03-16,2024-03-17\n00:00,1,4,7\n08:00,2,5,8\n16:00,3,6,9\n"
    with pytest.raises(InputError, match="--transpose"):
        read(export)
    assert same(
        read(export, transpose=True), MIDNIGHT + 8 * 3600 * np.arange(9), file0=range(1, 10)
    )


@pytest.mark.parametrize("first", [A, "2024-03-15T00:00:00Z"])
def test_numbered_channels_with_times_of_their_own_are_no_hours(read, first):
    header, cells = ",".join(f"H{n}" for n in range(1, 25)), ",".join(["1.5"] * 24)
    assert len(read(f"Time,{header}\n{first},{cells}\n{B},{cells}\n").tags) == 24


def sheet(heading, *values, start=0):
    first = datetime(2024, 3, 15, 14, 30)
    rows = [(first + timedelta(minutes=k), value) for k, value in enumerate(values, start)]
    return [("Time", heading), *rows]


@pytest.fixture
def read_book(tmp_path):
    def read_book(sheets, **options):
        (path := tmp_path / "book.xlsx").write_bytes(workbook(sheets))
        log, notes = read_logs([path], LogOptions(**options))
        read_book.notes = "\n".join(notes)
        return log

    return read_book


@pytest.mark.parametrize(("heading", "tag"), [("a", "a"), ("Value", "book")])
def test_a_later_sheet_adds_rows_to_a_tag_only_when_asked_for(read_book, heading, tag):
    sheets = {"Healthy": sheet(heading, 1, 2), "Faulty": sheet(heading, 3, start=2)}
    assert list(read_book(sheets).time) == [T0, T0 + 60]
    assert "not read: 'Faulty'; --sheet chooses others, or all" in read_book.notes
    assert same(read_book(sheets, sheet="all"), T0 + 60 * np.arange(3), **{tag: [1, 2, 3]})


def test_sheets_that_give_one_tag_twice_are_read_only_when_asked_for(read_book):
    sheets = {"Raw": sheet("a", 1, 2), "Smoothed": sheet("a", 1.5, 1.5)}
    assert same(read_book(sheets), [T0, T0 + 60], a=[1, 2])
    assert "not read: 'Smoothed'" in read_book.notes
    assert read_book(sheets, sheet="all").tags == ("Raw.a", "Smoothed.a")


def test_each_sheet_that_a_flag_names_is_read(tmp_path):
    (path := tmp_path / "book.xlsx").write_bytes(workbook({x: sheet(x, 1, 2) for x in "abc"}))
    flags = ["--sheet", "c", "--sheet", "b", "--out", str(out := tmp_path / "log.csv")]
    assert main(["convert", str(path), *flags]) == 0
    assert out.read_text().splitlines()[0] == "time,c,b"


def test_parquet_times_are_utc_whatever_their_zone(tmp_path):
    times = pl.Series([datetime.fromtimestamp(T0, UTC)]).dt.convert_time_zone("Turkey")
    pl.DataFrame({"time": times, "a": [1.5]}).write_parquet(path := tmp_path / "log.parquet")
    # polars cannot write a zone of half an hour, so it is put into the stored Arrow schema.
    schema = re.search(rb"/////[A-Za-z0-9+/=]{60,}", content := path.read_bytes())[0]
    changed = base64.b64encode(base64.b64decode(schema).replace(b"Turkey", b"-03:30"))
    assert changed != schema
    path.write_bytes(content.replace(schema, changed))
    assert same(read_logs([path], LogOptions())[0], [T0], a=[1.5])
