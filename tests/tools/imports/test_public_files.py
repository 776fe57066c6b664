"""Every public file, against its values as read by the plainest code that can read that one file."""

import csv
import tomllib
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pytest

from tests.support.system import plantwatch, public_data
from tools.imports.logs import LogOptions, read_logs


def read(name, **options):
    return read_logs([public_data(name)], LogOptions(**options))[0]


def raw(name, separator, encoding="latin-1"):
    with public_data(name).open(encoding=encoding, newline="") as file:
        return list(csv.reader(file, delimiter=separator))


def seconds(text, form):
    return datetime.strptime(text, form).replace(tzinfo=UTC).timestamp()


def test_pi():
    rows = [row for row in raw("historian/pi.csv", ";") if row[0].strip()]
    expected = {
        seconds(t, "%d/%m/%Y %H:%M"): "nan" if "Bad" in v else v.replace(",", ".") for t, v in rows
    }
    log = read("historian/pi.csv")
    assert log.time.tolist() == list(expected)
    np.testing.assert_array_equal(log.column("pi"), np.array(list(expected.values()), float))


def test_wincc():
    log = read("historian/wincc.csv")
    for tag in log.tags:
        rows = [row for row in raw("historian/wincc.csv", ";") if row[0] == tag]
        assert log.time.tolist() == [seconds(row[1], "%d/%m/%Y %H:%M:%S") for row in rows]
        np.testing.assert_array_equal(
            log.column(tag), [float(r[2]) if r[3] == "1" else np.nan for r in rows]
        )
    assert len(log.tags) == 3


def test_toa5_and_the_pump_rig():
    pumps = sorted(public_data("pump_rig").glob("*/*.csv"))
    assert len(pumps) == 35
    for name, separator, header, first in [
        ("historian/toa5.csv", ",", 1, 4),
        *((p, ";", 0, 1) for p in pumps),
    ]:
        rows, log = raw(name, separator), read(name)
        assert list(log.tags) == rows[header][1:]
        assert log.time.tolist() == [seconds(row[0], "%Y-%m-%d %H:%M:%S") for row in rows[first:]]
        np.testing.assert_array_equal(
            log.values, np.array([row[1:] for row in rows[first:]], float)
        )


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("exchanger/exchanger.dat", {}),
        ("steam_generator/steamgen.dat", {}),
        ("heater_board/data.txt", {"delimiter": ",", "skiprows": 1}),
    ],
)
def test_tables_whose_first_column_is_seconds(name, keys):
    log = read(name)
    np.testing.assert_array_equal(
        np.column_stack([log.time, log.values]), np.loadtxt(public_data(name), **keys)
    )


def test_tables_with_no_time():
    for name in (
        "debutanizer/debutanizer_data.txt",
        *(f"tennessee_eastman/d{n:02}.dat" for n in range(22)),
    ):
        turned, table = "d00" in name, np.loadtxt(public_data(name))
        log = read(name, period=180, transpose=turned or None)
        np.testing.assert_array_equal(log.values, table.T if turned else table)
        assert log.time.tolist() == list(range(0, 180 * len(log.time), 180))


def imported(tmp_path, name, *flags):
    said = plantwatch(
        "import-map",
        public_data(f"register_maps/{name}"),
        *flags,
        "--out",
        out := tmp_path / "tags.toml",
    )
    plantwatch("check", out)
    return tomllib.loads(out.read_text())["devices"]["plc"]["tags"], said


def layouts(tags):
    return [
        (each["address"], each.get("type"), pytest.approx(each.get("scale", 1)))
        for each in tags.values()
    ]


def test_nibe(tmp_path):
    tags, _ = imported(tmp_path, "nibe_f1155.csv", "--base", 0, "--scale", "divide")
    kinds = {
        "u8": "uint16",
        "s8": "int16",
        "u16": "uint16",
        "s16": "int16",
        "u32": "uint32",
        "s32": "int32",
    }
    assert layouts(tags) == [
        (int(r[2]), kinds[r[4]], 1 / float(r[5]))
        for r in raw("register_maps/nibe_f1155.csv", ";")[5:]
    ]
    assert tags["BT1_Outdoor_Temperature"]["unit"] == "°C"


def test_victron(tmp_path):
    tags, said = imported(tmp_path, "victron.xlsx", "--base", 0, "--scale", "divide")
    page = openpyxl.load_workbook(
        public_data("register_maps/victron.xlsx"), read_only=True
    ).worksheets[0]
    kinds = ("int16", "uint16", "int32", "uint32", "uint64")
    rows = [
        row
        for row in page.iter_rows(max_row=5000, values_only=True)
        if row[3] in kinds and isinstance(row[2], int)
    ]
    assert layouts(tags) == [(row[2], row[3], 1 / float(row[4] or 1)) for row in rows]
    assert "the type 'in16' is not known" in said
    assert tags["CCGX_Relay_1_state"]["address"] == 806


@pytest.mark.parametrize(
    ("name", "address", "kind", "flags"),
    [("catalyst371.csv", 6, 4, ("--base", 0)), ("watts_on_map.csv", 1, 2, ())],
)
def test_volttron(tmp_path, name, address, kind, flags):
    tags, _ = imported(tmp_path, name, *flags)
    kinds = {">f": "float32", "float": "float32", ">l": "int32", "uint16": "uint16", "BOOL": None}
    assert layouts(tags) == [
        (int(r[address], 0), kinds[r[kind]], 1) for r in raw(f"register_maps/{name}", ",")[1:]
    ]
    assert not any("writable" in tag for tag in tags.values())
