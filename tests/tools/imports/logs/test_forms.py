"""A test for each kind of export that could be misread in silence, or refused with no way on."""

import gzip
import subprocess
import sys
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import read_tidy_log
from tests.support.logs import T0, N, same
from tools.cli import main
from tools.imports.logs import LogOptions, read_logs, reader
from tools.imports.sheets import base, source, text

MINUTES = T0 + 60 * np.arange(4)


def lines(header, *forms, count=4):
    """Each form once a minute from T0, with {t} as the time and {k} as the minute."""
    rows = [
        form.format(t=f"2024-03-15 14:{30 + k}:00", k=k) for form in forms for k in range(count)
    ]
    return "\n".join([header, *rows]) + "\n"


@pytest.mark.parametrize(
    "export",
    [
        lines("from,to,at,a", "2024-03-01 00:00:00,2024-04-01 00:00:00,{t},{k}"),
        lines("Printed,Stamp,a", "2024-04-02,{t},{k}"),
        lines("Date;Time;a", "15/03/2024;14.3{k}.00;{k}"),
        lines("Datum;Uur;a", "15-03-2024;14h3{k};{k}"),
        lines("Date,Time,a", "20240315,143{k}00,{k}"),
        lines("time,a", "20240315143{k},{k}"),
        lines("Year,Month,Day,Hour,Minute,a", "2024,3,15,14,3{k},{k}"),
        lines("Date,Hour,Minute,a", "2024-03-15,14,3{k},{k}"),
        lines("Time (UTC+05:30),a", "2024-03-15 20:0{k},{k}"),
        lines("Time zone:,America/Chicago\n\nTime,a", "2024-03-15 09:3{k},{k}"),
        lines("Time,code,a", "2024-03-15 10:3{k},EDT,{k}"),
        lines("Time,UTC offset,a", "2024-03-15 15:3{k},60,{k}"),
        lines("Time,Timezone,a", "2024-03-15 23:3{k},Asia/Tokyo,{k}"),
        lines(";a\n;Analog\nTime;kW", "{t};{k}"),
        lines("Logger\tK9\nDate\t2024/03/15\nTime\t14:30:00\nWhen\ta\tNote", "{t}\t{k}"),
        lines("yy/mm/dd,a", "24/03/15 14:3{k},{k}"),
        lines(
            "Header:,Date,Time,a\nStart:,3/15/2024,14:00:00;000",
            "Data,3/15/2024,14:3{k}:00;000,{k}",
        ),
    ],
    ids=lambda export: export.partition("\n")[0],
)
def test_the_time_and_the_header_are_found_by_evidence(read, export):
    log = read(export)
    assert log.time.tolist() == MINUTES.tolist()
    assert log.column("a").tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "stamp",
    [
        "2024年03月15日 14时30分00秒", "2024년 3월 15일 오후 2:30:00", "2024/3/15 下午2:30:00",
        "LDT#2024-03-15-14:30:00.000", "2024-03-15-14.30.00.000000", "2024-03-15_14-30-00",
        "15.03.2024 14.30", "2024-03-15 14:30:00 000", "2024-03-15T15:30:00+01:00[Europe/Berlin]",
        "15-M\ufffdr-24 14:30", "15 M?rz 2024 14:30", "15 MÃ¤rz 2024 14:30", "20240315 14:30:00",
        "2024-3-15 14:30:0", "15.03.2024 14:30 - 15.03.2024 14:45",
    ],
)  # fmt: skip
def test_rarer_spellings_of_a_time_are_the_same_moment(read, stamp):
    assert read(f"time;a\n{stamp};1\n").time.tolist() == [T0]


def test_a_time_may_be_only_its_hour(read):
    assert read("at,a\n15/03/24 14,1\n15/03/24 15,2\n").time.tolist() == [T0 - 1800, T0 + 1800]


@pytest.mark.parametrize(
    ("name", "half"), [("Millitm", 500), ("ms", 500), ("Microseconds", 500000)]
)
def test_a_column_of_fractions_is_part_of_the_time(read, name, half):
    export = f"Time,{name},a\n2024-03-15 14:30:00,0,1\n2024-03-15 14:30:00,{half},2\n"
    assert same(read(export), [T0, T0 + 0.5], a=[1, 2])


@pytest.mark.parametrize(
    "export",
    [
        "\t\tTag\ta\nDate\tTime\tsec\t°C\n2024/03/15\t14:30:00\t0.000\t+ 1\n2024/03/15\t14:30:00\t0.500\t+ 2\n",
        "ts,ms,a\n1710513000,0,1\n1710513000,500,2\n",
        "Time;Second;a\n15.03.2024 14:30;0;1\n15.03.2024 14:30;0,5;2\n",
    ],
    ids=range(3),
)
def test_a_short_heading_beside_the_time_may_be_the_rest_of_it(read, export):
    assert same(read(export), [T0, T0 + 0.5], a=[1, 2])


def test_more_totals_than_data_do_not_hide_the_table(read):
    totals = "".join(f"{word};1\n" for word in ("Min", "Max", "Mean", "Sum", "Count", ""))
    assert same(read(lines("Time;a", "{t};{k}") + totals), MINUTES, a=range(4))


def test_a_semicolon_in_every_tag_is_no_separator(read):
    assert read(lines("Time,NodeId,Value,StatusCode", "{t},ns=2;s=A,{k},Good")).tags == (
        "ns=2;s=A",
    )


def test_a_sensor_whose_name_speaks_of_time_is_not_the_time(read):
    export = "level,Residence time,T\n5,11,80\n7,12,79.5\n6,19,77\n4,20,76.9\n"
    with pytest.raises(InputError, match="--period"):
        read(export)
    assert read(export, period=60).tags == ("level", "Residence time", "T")


@pytest.mark.parametrize(
    ("export", "first", "second"),
    [
        (lines("Time,Was,Value", "{t},x,{k}", "{t},y,1{k}"), "x", "y"),
        (lines("Time,Unit,Series,Value", "{t},bar,x,{k}", "{t},kW,y,1{k}"), "x", "y"),
        (lines("Time,sensor_id,temp,rh", "{t},007,{k},1", "{t},12,1{k},1"), "007.temp", "12.temp"),
        (lines("Time,Tag,Line,Value", "{t},p,A,{k}", "{t},p,B,1{k}"), "p.A", "p.B"),
        (lines("entity_id,state,at", "x,{k},{t}", "y,1{k},{t}"), "x", "y"),
        (lines("Time,Kiln,temp", "{t},x,{k}", "{t}.4,y,1{k}"), "x.temp", "y.temp"),
    ],
    ids=range(6),
)
def test_a_label_that_repeats_in_step_with_the_times_is_part_of_the_name(
    read, export, first, second
):
    log = read(export)
    for tag, values in ((first, [0, 1, 2, 3]), (second, [10, 11, 12, 13])):
        assert log.column(tag)[~np.isnan(log.column(tag))].tolist() == values


def test_a_second_series_far_down_the_file_is_still_told_apart(read):
    rows = [f"{k},{where},{k + 1000 * n}\n" for n, where in enumerate("xy") for k in range(400)]
    log = read("time,where,p\n" + "".join(rows))
    assert same(log, range(400), **{"x.p": range(400), "y.p": range(1000, 1400)})


@pytest.mark.parametrize("name", ["mode", "batch_id", "device"])
def test_a_label_that_only_changes_now_and_then_is_not(read, name):
    rows = [f"{k},{'AB'[k // 10 % 2]},{k // 10 % 2 * 50 + k % 3}\n" for k in range(60)]
    assert read(f"time,{name},p\n" + "".join(rows)).tags == ("p",)


def test_a_tidy_log_keeps_every_column_whatever_it_is_called(read):
    rows = [f"2024-03-15T14:3{k}:00Z,{k},{k % 2},1,{k % 2 * 50}\n" for k in range(8)]
    assert read("time,ms,pump_id,utc_offset,p\n" + "".join(rows)).tags == (
        "ms",
        "pump_id",
        "utc_offset",
        "p",
    )


def test_names_that_repeat_take_in_the_row_that_tells_them_apart(read):
    assert read(lines(",Pump 1,,Pump 2,\nTime,Flow,Head,Flow,Head", "{t},1,2,3,4")).tags == (
        "Pump 1 Flow", "Pump 1 Head", "Pump 2 Flow", "Pump 2 Head",
    )  # fmt: skip
    export = lines("Channel,101,101,102\nUnit,V,V,V\nKind,Lo,Hi,Lo", "{t},1,2,3")
    assert read(export).tags == ("101 Lo", "101 Hi", "102 Lo")


def test_a_new_header_part_way_down_names_the_rows_below_it(read):
    assert same(
        read("time,a,b\n0,1,5\n1,2,6\ntime,b,c,a\n2,7,0,3\n"),
        range(3),
        a=[1, 2, 3],
        b=[5, 6, 7],
        c=[N, N, 0],
    )


def test_a_time_and_a_quality_for_each_tag(read):
    header = "a Time,a Value,a Quality,b Time,b Value,b Quality"
    log = read(
        lines(header, "{t},{k},Good,{t},9,Bad", count=1)
        + "2024-03-15 14:31,1,Bad,2024-03-15 14:31,8,Good\n"
    )
    assert same(log, MINUTES[:2], a=[0, N], b=[N, 8])


def test_a_quality_in_braces_before_its_value_is_used(read):
    assert same(read("time,Status,a\n0,{ok},1\n1,{down},0\n2,{ok},3\n"), range(3), a=[1, N, 3])


def test_money_and_negatives_in_brackets_are_numbers(read):
    assert same(
        read("time,price,net\n0,$1.5,(2.5)\n1,-$3,4\n"), [0, 1], price=[1.5, -3], net=[-2.5, 4]
    )


def test_a_count_that_passes_192_is_no_quality(read):
    log = read("".join(f"{k % 7}.5 {k}\n" for k in range(250)), period=1)
    assert same(log, range(250), c1=np.arange(250) % 7 + 0.5, c2=range(250))


def test_a_number_far_from_all_others_is_kept_and_pointed_out(read):
    export = "time,a\n0,7.5\n1,-200\n2,8\n3,7\n"
    assert read(export).column("a")[1] == -200
    assert "--missing=-200" in read.notes
    assert np.isnan(read(export, missing=["-200"]).column("a")[1])


POLISH = "st,lu,mz,kw,mj,cz,lp,si,wr,pz,ls,gr"
WAYS_THROUGH = [
    # The export, the cause, the flag that the message must suggest, and the values of `a` then.
    ("time,a,Validatie\n0,1,Echt\n1,2,Gok\n", "'Echt', 'Gok'", "--good Echt", [1, N]),
    ("time,tag,value,status\n0,a,1,\n1,a,2,E\n", "'empty', 'E'", "--good empty", [1, N]),
    ("time,a,a status\n0,1,Messung\n1,2,Ersatz\n", "like a quality", "--good Messung", [1, N]),
    ("time,a,quality\n0,1,7\n1,2,9\n", "'7', '9'", "--quality-column none", [1, 2]),
    ("time,a\n0,1\n0,2\n1,3\n1,4\n", "lose 2 values", "--repeats spread", [1, 2, 3, 4]),
    ("time,a\n0,1\n0,2\n1,3\n1,4\n", "lose 2 values", "--repeats last", [2, 4]),
    (lines("Time,tick,a", "{t},20,{k}.5", "{t},70,9.5", count=2), "'tick'", "--time-column Time+tick", [0.5, 9.5, 1.5, 9.5]),
    ("Time,a\nw11 d5 2024,1\nw11 d6 2024,2\n", "no form of time", "--time-format w%W_d%w_%Y", [1, 2]),
    ("Time,a\n15-mz-2024 14:30,1\n", "no form of time", f"--months {POLISH}", [1]),
    ("Time,a\n23/03/15 14:30,1\n", "either date", "--date-order ymd", [1]),
    ("Time,tz,a\n2024-03-15 14:30,IST,1\n", "'IST'", "--zone Asia/Kolkata", [1]),
    ("time,a,b\n0,1\n1,2\n", "names 3 columns", "--header-line 1", [1, 2]),
    ("time,a\n0,1\n1,2\n2,3\n??,4\n??,5\n", "line 5", "--drop-bad-rows", [1, 2, 3]),
    ("step,a\n10,5\n20,3\n30,4\n", "if it is 'step'", "--time-column step", [5, 3, 4]),
]  # fmt: skip


@pytest.mark.parametrize(
    ("export", "cause", "flag", "values"), WAYS_THROUGH, ids=[each[2] for each in WAYS_THROUGH]
)
def test_a_refusal_names_its_cause_and_a_flag_that_works(
    tmp_path, capsys, export, cause, flag, values
):
    (path := tmp_path / "in.csv").write_text(export)
    command = ["convert", str(path), "--out", str(out := tmp_path / "out.csv")]
    assert main(command) == 2
    assert cause in (said := capsys.readouterr().err)
    assert flag.split()[0] in said
    assert (
        main(
            [*command, *(each.replace("_", " ") if "%" in each else each for each in flag.split())]
        )
        == 0
    )
    np.testing.assert_array_equal(read_tidy_log(out).column("a"), values)


def test_rows_that_only_a_number_tells_apart_are_refused_even_with_a_period(read):
    export = lines("Time,oven,a", "{t},1,{k}.5", "{t},2,9.5")
    for options in ({}, {"period": 60}):
        with pytest.raises(InputError, match=r"differ in 'oven'.*--tag-column oven"):
            read(export, **options)
    assert same(
        read(export, tag_column="oven"), MINUTES, **{"1": np.arange(4) + 0.5, "2": [9.5] * 4}
    )


def test_files_of_different_things_with_the_same_names_are_not_merged(read):
    files = lines("Time,a", "{t},{k}"), lines("Time,a", "{t},9")
    with pytest.raises(InputError, match="--name-by-file"):
        read(*files)
    assert same(
        read(*files, name_by_file=True), MINUTES, **{"file0.a": range(4), "file1.a": [9] * 4}
    )


def test_a_lone_column_serves_whoever_wants_one_tag(tmp_path):
    (path := tmp_path / "june.csv").write_text(lines("timestamp,value", "{t},{k}"))
    assert read_logs([path], LogOptions(), ["may"])[0].tags == ("may",)
    assert read_logs([path], LogOptions(), ["may", "b"])[0].tags == ("june",)
    path.write_text(lines("timestamp,level", "{t},{k}"))
    assert read_logs([path], LogOptions(), ["may"])[0].tags == ("level",)


def test_a_time_given_beside_a_log_is_read_as_the_log_is(read):
    log = read("Time,a\n03/15/2024 15:30,1\n", zone="Europe/Berlin")
    assert log.read_time("03/04/2024 15:30") == T0 - 11 * 86400
    assert log.read_time("2024-03-15T14:30:00Z") == T0
    assert read("time (min),a\n0,1\n2,1\n").read_time("1.5") == 90
    with pytest.raises(ValueError, match="not a time like"):
        log.read_time("soon")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", "炉膛负压,给煤量"), ("gbk", "转速"), ("big5", "鍋爐壓力,給水流量"), ("cp932", "冷却水温度"),
        ("cp932", "タンクレベル"), ("cp949", "냉각수 온도,압력"), ("cp1251", "Температура"), ("cp1251", "РАСХОД ВОДЫ"),
        ("koi8_r", "Температура воды,Давление"), ("cp866", "Температура воды"), ("cp1253", "Θερμοκρασία νερού,Πίεση"),
        ("cp1250", "Przepływ,Ciśnienie"), ("cp1252", "Größe,Nm³/h,µS"), ("cp1252", "Pressão,Vazão °C"),
    ],
)  # fmt: skip
def test_the_code_page_is_the_one_that_gives_words_of_one_script(read, encoding, names):
    log = read(f"time,{names}\n0{',1' * len(names.split(','))}\n", saved_as=encoding)
    assert ",".join(log.tags) == names


def test_too_few_letters_to_tell_the_code_page_are_shown_under_each(read):
    with pytest.raises(InputError, match=r"--encoding gb18030 \('泵房'\)"):
        read("time,泵房\n0,1\n", saved_as="gbk")


def test_a_zip_gives_all_its_tables_and_a_gzip_its_one(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "week.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "Exported on Friday")
        archive.writestr("logs/1.csv", "time,a\n0,1\n")
        archive.writestr("logs/2.csv", "time,a\n1,2\n")
    log, notes = read_logs([path], LogOptions())
    assert same(log, [0, 1], a=[1, 2])
    assert "'README.txt'" in "".join(notes)
    assert same(read_logs([path], LogOptions(member="logs/2.csv"))[0], [1], a=[2])
    (path := tmp_path / "flow.csv.gz").write_bytes(packed := gzip.compress(b"time,value\n0,1\n"))
    assert same(read_logs([path], LogOptions())[0], [0], flow=[1])
    path.write_bytes(packed[:-9])
    with pytest.raises(InputError, match="cut short"):
        read_logs([path], LogOptions())


def parquet(path, rows=4):
    moments = [datetime.fromtimestamp(T0, UTC) + timedelta(minutes=k) for k in range(rows)]
    time = pl.Series(moments).dt.convert_time_zone("Europe/Berlin")
    a = pl.Series([0.1, None, 1e-7, 3] * (rows // 4), dtype=pl.Float32)
    pl.DataFrame({"101": a, "on": [True, False] * (rows // 2), "at": time}).write_parquet(path)
    return path


def test_parquet_keeps_its_names_zones_and_nulls(tmp_path):
    log, _ = read_logs([path := parquet(tmp_path / "[1].parquet")], LogOptions())
    assert same(log, MINUTES, on=[1, 0, 1, 0], **{"101": [0.1, N, 1e-7, 3]})
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="not a readable Parquet"):
        read_logs([path], LogOptions())


def test_the_limits_are_on_what_is_unpacked(tmp_path, monkeypatch):
    content = b"time,a\n" + b"0,1\n" * 5000
    (packed := tmp_path / "a.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(zipped := tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content)
    monkeypatch.setattr(reader, "MOST_VALUES", 4999)
    for path in (packed, zipped, parquet(tmp_path / "a.parquet", 2500)):
        with pytest.raises(InputError, match="limit of 4,999 values"):
            read_logs([path], LogOptions())
    monkeypatch.setattr(source, "MOST_BYTES", 10_000)
    for path in (packed, zipped):
        with pytest.raises(InputError, match="GiB unpacked"):
            read_logs([path], LogOptions())


def test_polars_reads_and_writes_just_as_the_plain_install_does(tmp_path, monkeypatch, capsys):
    cells = [
        "1,5",
        "",
        "Bad",
        " 2 ",
        "-0",
        "1,25e-7",
        "1.234,5",
        "3e21",
        '"7"',
        "nan",
        "-9999",
        "1_0",
    ]
    rows = [
        f"15.03.2024 14:{k // 60:02}:{k % 60:02},{k % 4 * 25};{cells[k % 12]};{k};{'15.03.2024 9:00' * (k % 2)}"
        for k in range(600)
    ]
    rows[100:100], rows[300:300], rows[450] = [""], ["Zeit;a;b;drawn"], rows[450][:24]
    rows[199] = rows[199].replace(";", ';"two\nlines', 1).replace(f";{198};", f'";{198};')
    (path := tmp_path / "in.csv").write_text("\n".join(["Zeit;a;b;drawn", *rows]))
    monkeypatch.setattr(base, "_CELLS_AT_ONCE", 400)
    results, out = [], tmp_path / "out.csv"
    for least in (0, 10**9):
        monkeypatch.setattr(text, "_BULK_CELLS", least)
        assert main(["convert", str(path), "--out", str(out)]) == 0
        results.append((out.read_text(), capsys.readouterr()))
    assert results[0] == results[1]
    assert "2024-03-15T14:00:05.25Z,1.25e-07,5,2024-03-15T09:00:00Z\n" in results[0][0]


def test_a_large_log_is_read_with_no_extra_and_parquet_names_the_one_it_needs(tmp_path):
    (path := tmp_path / "in.csv").write_text(
        "time,a\n" + "".join(f"{k},1\n" for k in range(60_000))
    )
    code = "import sys; sys.modules.update(polars=None, isal=None); from tools.cli import main; sys.exit(main())"

    def convert(path):
        command = [sys.executable, "-c", code, "convert", path, "--out", tmp_path / "out.csv"]
        return subprocess.run(command, capture_output=True, text=True)

    assert "wrote 60000 rows" in convert(path).stdout
    assert "needs the lab extra" in convert(parquet(tmp_path / "a.parquet")).stderr
