"""Exports as people have them. Each must give the right numbers, or name the flag that would."""

from datetime import UTC, datetime, timedelta
from datetime import time as time_of_day

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import read_tidy_log
from tests.support.logs import T0, N, same
from tests.support.system import plantwatch
from tools.imports.logs import LogOptions, read_logs


@pytest.mark.parametrize(
    "text",
    [
        "time,a,b\n2024-03-15T14:30:00Z,1.5,2\n2024-03-15T14:31:00Z,-3,4.25\n",
        "Plant report\nExported;16.03.2024 08:00\n\nZeit;a;b\n;bar;°C\n15.03.2024 "
        "14:30;1,5;2\n;;\n15.03.2024 14:31;-3;4,25\nSumme;-1,5;6,25\n",
        "Date\tTime\ta\tb\n03/15/2024\t2:30:00 PM\t1.5\t2\n03/15/2024\t2:31:00 PM\t\u22123\t4.25\n",
        "# Date Time a b\n2024-03-15 14:30:00   1.5 2\n2024-03-15 14:31:00  -3 4.25\n",
        "sep=|\nb|a|Timestamp\n4.25|-3|15-Mar-24 14:31:00\n2|1.5|15-Mar-24 14:30:00\n",
        "Tag,Time,Value,Quality\na,2024-03-15 14:30,1.5,Good\na,2024-03-15 "
        "14:31,-3,Good\nb,2024-03-15 14:30,2,Good\nb,2024-03-15 14:31,4.25,Good\n",
        "name,epoch,value\na,1710513000000,1.5\nb,1710513000000,2\na,1710513060000,-3\nb,1710513060000,4.25\n",
        '"a Time";"a ValueY";"b Time";"b ValueY"\n15.03.2024 14:30:00;1,5;15.03.2024 14:30:00;2\n15.03.2024 14:31:00;-3;15.03.2024 14:31:00;4,25\n',
        "Tag,Time,Value,Quality\na,45366.6041666667,\uff11\uff0e\uff15,Good\nb,45366.6041666667,2,Good\na\0,45366.6048611111,-3,Good\nb,45366.6048611111,4.25,Good\n",
        "Date,a,b\n45366.6041666667,1.5,2\n45366.6048611111,-3,4.25\n",
        'time,a,b\n"March 15, 2024 3:30 PM CET","1,5 bar",2\n"March 15, 2024 3:31 PM CET",-3 bar,"4,25"\n',
        "time,a,b\n20240315143000,1.5,2\ntime,a,b\n20240315143100,-3,4.25\n20240315143100,-3,4.25\n",
        "2024-03-15 14:30:00;a;1.5;192\n2024-03-15 14:30:00;b;2;192\n2024-03-15 "
        "14:31:00;a;-3;216\n2024-03-15 14:31:00;b;4.25;192\n",
    ],
)
def test_every_layout_gives_the_same_log(read, text):
    assert same(read(text), [T0, T0 + 60], a=[1.5, -3], b=[2, 4.25])


@pytest.mark.parametrize(
    "stamp",
    [
        "15 März 2024 14:30", "15. Mrz 2024 14:30:00", "15 mars 2024 14:30", "15 de marzo de 2024 14:30",
        "15-mrt-2024 14:30", "15 março 2024 14:30", "Fri, 15 Mar 2024 14:30:00 GMT", "Fri Mar 15 14:30:00 2024",
        "15MAR2024:14:30:00", "2024/03/15 14:30", "2024-03-15 20:00:00.000+0530", "15/03/2024 14.30.00",
        "2024-03-15T09:30:00-05:00", "3/15/24 2:30 p.m.", "1710513000", "20240315T143000Z", "15.03.24 14:30:00,000",
    ],
)  # fmt: skip
def test_every_spelling_of_a_time_is_the_same_moment(read, stamp):
    assert read(f"time;a\n{stamp};1\n").time.tolist() == [T0]


@pytest.mark.parametrize(
    ("text", "cause", "options", "expected"),
    [
        ("time,a\n01/02/2024 00:00,1\n", "--date-order dmy", {"date_order": "dmy"}, [1]),
        ("time;a\n0;1,234\n1;2,500\n", "--decimal", {"decimal": ","}, [1.234, 2.5]),
        ("time;a\n0;1,234\n1;2,500\n", "--decimal", {"decimal": "."}, [1234, 2500]),
        ("time;a\n0;1,5\n1;2.500\n", "line 3, column 'a'", {"decimal": ","}, [1.5, 2500]),
        ("a,b\n5,6\n2,8\n", "--period", {"period": 1}, [5, 2]),
        ("time,a\n45366.25,1\n45366.5,2\n", "--time-unit", {"time_unit": "serial"}, [1, 2]),
        ("time,a,quality\n0,5,1\n1,6,0\n", "--good", {"good": ["0"]}, [N, 6]),
        ("time,a b,c\n0,1\n1,2\n", "--columns", {"columns": ["time", "a"]}, [1, 2]),
    ],
)
def test_an_ambiguous_file_names_the_flag_and_the_flag_settles_it(
    read, text, cause, options, expected
):
    with pytest.raises(InputError, match=r"file0\.csv") as caught:
        read(text)
    assert cause in str(caught.value)
    np.testing.assert_array_equal(read(text, **options).column("a"), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,a\n13/02/2024 00:00,1\n02/14/2024 00:00,1\n", "does not fit"),
        ("time;a\n0;1,5\n1;2.5\n", "line 3, column 'a'"),
        ("time;a\n0;13,5\n1;01. Mai 2024\n2;14\n3;15\n4;16\n5;17\n", "both dates and numbers"),
        ('time,a\n0,"1\n' + "1,2\n" * 50, "line 2: a quote"),
        ("time,a\n", "no rows"),
        ("\0\1\2\3\0\0\xff" * 9, "not text"),
        ("time,a\n0," + "9" * 2**20, "limit of 1 MiB"),
    ],
    ids=range(7),
)
def test_a_broken_file_is_refused_with_the_place(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_late_row_settles_the_order_of_day_and_month(read):
    rows = [f"{d:02}/02/2024 {h}:00,1\n" for d in (1, 3) for h in range(10, 20) for _ in range(30)]
    log = read("time,a\n" + "".join(rows) + "13/02/2024 10:00,1\n")
    assert log.time[0] == datetime(2024, 2, 1, 10, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0], [0, 1, 3, 2, 4, 5]])
def test_the_hour_that_comes_twice_in_autumn_needs_a_zone_and_then_is_two_hours(read, order):
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    text = "time,a\n" + "".join(f"2023-10-29 {clocks[i]},{i}\n" for i in order)
    with pytest.raises(InputError, match="--zone"):
        read(text)
    start = datetime(2023, 10, 28, 23, 30, tzinfo=UTC).timestamp()
    assert same(read(text, zone="Europe/Berlin"), start + 1800 * np.arange(6), a=range(6))


def test_flags_words_and_sentinels_become_missing_and_are_counted(read):
    log = read(
        "time,a,a quality,b,count,pump\n0,5,Good,Bad Data,9998,On\n1,6,Bad,-9999,9999,Off\n"
        "2,7,Uncertain,Off,10000,On\n3,8,Good,20.5,10001,\n4,9,Good,3.4028235E+38,10002\n5,1_0,Good,21 ?,10003,Off\n"
    )
    assert same(
        log,
        range(6),
        a=[5, N, N, 8, 9, N],
        b=[N, N, N, 20.5, N, N],
        count=range(9998, 10004),
        pump=[1, 0, 1, N, N, 0],
    )
    assert "b: 5 values are missing" in read.notes
    assert "a: 2 values are missing, for their quality" in read.notes


@pytest.mark.parametrize(
    ("header", "saved_as"),
    [
        ('time,"Flow, inlet",T°', "cp1252"),
        ("time,Flow, inlet,T°", "utf-16"),
        ("time,Flow (m3,h),T°", "utf-8-sig"),
        ("time,Температура воды на входе,Давление пара в котле", "cp1251"),
    ],
)
def test_names_keep_their_separators_and_accents(read, header, saved_as):
    log = read(f"{header}\r\n0,1.5,2\r\n1,2.5,3\r\n", saved_as=saved_as)
    assert ",".join(("time", *log.tags)) == header.replace('"', "")
    assert len(log.tags) == 2


def test_irregular_files_merge_onto_a_period_without_looking_ahead(read):
    files = ("time,value\n0,1\n9,2\n11,3\n19,4\n41,Bad\n60,5\n", "time,value\n5,7\n")
    assert same(
        read(*files, period=10),
        range(0, 61, 10),
        file0=[1, 2, 4, N, N, N, 5],
        file1=[N, 7, *[N] * 5],
    )
    assert same(
        read(*files, period=10, hold=30),
        range(0, 61, 10),
        file0=[1, 2, 4, 4, 4, N, 5],
        file1=[N, 7, 7, 7, N, N, N],
    )


def test_times_of_day_run_on_through_midnight(read):
    assert same(read("Time,a\n23:59:00,1\n00:01:00,2\n"), [86340, 86460], a=[1, 2])


def test_a_workbook_with_a_title_and_date_and_time_cells(tmp_path):
    book = openpyxl.Workbook()
    day = datetime(2024, 3, 15)
    for row in (
        ["Report"],
        [],
        ["Date", "Time", "a", "b"],
        [day, time_of_day(14, 30), 1.234, "#N/A"],
        [day, time_of_day(14, 31), -3, "4.25"],
    ):
        book.active.append(row)
    book.save(path := tmp_path / "log.xlsx")
    assert same(read_logs([path], LogOptions())[0], [T0, T0 + 60], a=[1.234, -3], b=[N, 4.25])


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2 * 2**30 + 1)
    with pytest.raises(InputError, match="limit of 2 GiB"):
        read_logs([path], LogOptions())


def test_a_name_like_a_formula_stays_text_and_converting_twice_changes_nothing(tmp_path):
    (raw := tmp_path / "raw.csv").write_text(
        "time;=1+1;drawn\n15.03.2024 14:30;1,5;15.03.2024 13:00\n"
    )
    plantwatch("convert", raw, "--out", once := tmp_path / "once.csv")
    plantwatch("convert", once, "--out", twice := tmp_path / "twice.csv")
    assert (
        once.read_text()
        == twice.read_text()
        == "time,'=1+1,drawn\n2024-03-15T14:30:00Z,1.5,2024-03-15T13:00:00Z\n"
    )
    assert read_tidy_log(once).tags == ("=1+1", "drawn")


VALUES = st.none() | st.integers(-900_000, 900_000).map(lambda n: n / 10_000)


@settings(max_examples=250)
@given(
    rows=st.lists(st.tuples(VALUES, VALUES), min_size=1, max_size=12),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    form=st.sampled_from(
        ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %H:%M:%S"]
    ),
    saved_as=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    long=st.booleans(),
    title=st.booleans(),
    shuffle=st.randoms(use_true_random=False),
)
def test_any_log_in_any_dialect_reads_back_exactly(
    tmp_path_factory, rows, separator, decimal, form, saved_as, newline, long, title, shuffle
):
    rows, lines = [(0.25, 0.5), *rows], []
    for k, row in enumerate(rows):
        stamp = (datetime(2024, 3, 15, 14, 30) + timedelta(minutes=k)).strftime(form)
        cells = ["" if each is None else str(each).replace(".", decimal) for each in row]
        lines += (
            [[stamp, t, c] for t, c in zip("aé", cells, strict=True)] if long else [[stamp, *cells]]
        )
    shuffle.shuffle(lines)
    lines = [
        *[["Daily export"], []] * title,
        ["Time", "Tag", "Value"] if long else ["Time", "a", "é"],
        *lines,
    ]
    text = newline.join(
        separator.join(f'"{c}"' if separator in c else c for c in line) for line in lines
    )
    (path := tmp_path_factory.mktemp("log") / "log.csv").write_bytes(text.encode(saved_as))
    a, e = np.array(rows, dtype=float).T
    assert same(read_logs([path], LogOptions())[0], T0 + 60 * np.arange(len(rows)), a=a, é=e)


@settings(max_examples=400)
@given(
    st.lists(
        st.lists(
            st.sampled_from(
                [
                    "time",
                    "a",
                    "1",
                    "2.5",
                    "3,5",
                    "",
                    "2024-03-15 14:30",
                    "01/02/03",
                    "12:00",
                    "Bad",
                    '"',
                    "1e999",
                    "tag",
                    "value",
                    "quality",
                    "-",
                ]
            ),
            max_size=5,
        ),
        max_size=7,
    ),
    st.sampled_from(",; \t"),
)
def test_any_jumble_is_a_sound_log_or_a_plain_error(tmp_path_factory, rows, separator):
    (path := tmp_path_factory.mktemp("log") / "log.csv").write_text(
        "\n".join(map(separator.join, rows))
    )
    try:
        log, _ = read_logs([path], LogOptions())
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert (np.diff(log.time) > 0).all()
        assert not np.isinf(log.values).any()
