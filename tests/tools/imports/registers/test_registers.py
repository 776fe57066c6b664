"""import-map, probe and check --live."""

import re
import subprocess
import tomllib

import pytest

from simulators.registers import Register
from simulators.server import Listen, ModbusServer
from tests.support.rogue import Rogue
from tests.support.system import plantwatch

LIST = """Acme boiler, firmware 2

Register;Name;Data type;Multiplier;Unit
400001.0;Flow (inlet);FLOAT;1;m3/h
400,003;Temperature;Signed 16-bit;0,1;°C
400004;Temperature;uint16_t;/100;
400005.3;"Say ""hi"" = [x]";Bit;;
300011-300012;Energy;DINT;Energy SF;kWh
300013;Energy SF;sunssf;;
000007;Pump;BOOL;;
400020;Serial;STRING(8);;
Setpoints;;;;
465536;Last;float32;;
"""


def run_import(tmp_path, text, *flags, status=0):
    (path := tmp_path / "list.csv").write_bytes(text.encode("cp1252"))
    out = tmp_path / "tags.toml"
    out.unlink(missing_ok=True)
    said = plantwatch(
        "import-map", path, "--out", out, *flags, status=status, stdin=subprocess.DEVNULL
    )
    return said if status else (tomllib.loads(out.read_text())["devices"]["plc"]["tags"], said)


def test_a_list_becomes_tags_and_each_row_that_cannot_is_told_with_its_reason(tmp_path):
    tags, said = run_import(tmp_path, LIST)
    holding = {"table": "holding"}
    assert tags == {
        "Flow_inlet": holding | {"address": 0, "type": "float32", "unit": "m3/h"},
        "Temperature": holding | {"address": 2, "type": "int16", "scale": 0.1, "unit": "°C"},
        "Temperature_400004": holding | {"address": 3, "type": "uint16", "scale": 0.01},
        "Say_hi_x": holding | {"address": 4, "type": "uint16", "bit": 3},
        "Energy": {
            "table": "input",
            "address": 10,
            "type": "int32",
            "scale_factor": "Energy_SF",
            "unit": "kWh",
        },
        "Energy_SF": {"table": "input", "address": 12, "type": "int16"},
        "Pump": {"table": "coil", "address": 6},
    }
    assert re.findall(r"line (\d+) .* not used: .*(text|not an address|last address)", said) == [
        ("11", "text"), ("12", "not an address"), ("13", "last address"),
    ]  # fmt: skip


@pytest.mark.parametrize(("base", "address"), [("0", 40001), ("1", 40000), ("modicon", 0)])
def test_a_base_or_a_factor_that_the_list_leaves_open_is_asked_for(tmp_path, base, address):
    text = "Name,Address,Type,Factor\nT,40001,s16,10\n"
    assert "--base 0 or --base 1 or --base modicon" in run_import(tmp_path, text, status=2)
    assert "--scale multiply or" in run_import(tmp_path, text, "--base", base, status=2)
    tags, _ = run_import(tmp_path, text, "--base", base, "--scale", "divide")
    assert (tags["T"]["address"], tags["T"]["scale"]) == (address, 0.1)


@pytest.fixture
def plc(own):
    registers = [
        Register("flow", 0, order="CDAB"),
        Register("temperature", 2, "int16", scale=0.1),
        Register("idle", 3, "uint16"),
    ]
    server = own(ModbusServer(Listen(), {1: registers}))
    server.publish({"flow": 12.34, "temperature": 81.5})
    return f"tcp://127.0.0.1:{server.port}"


def test_probe_marks_the_plausible_reading_and_finds_a_value_that_you_know(plc):
    said = plantwatch("probe", plc, "--count", 6)
    assert "no holding address 4, 5" in said
    assert re.search(r"float32 +[^ *]+ +12\.34\* ", said)
    likely = plantwatch("probe", plc, "--count", 4, "--near", 81).partition("likely tags:")[2]
    assert likely.split() == [
        "81.5",
        "{",
        "table",
        "=",
        '"holding",',
        "address",
        "=",
        "2,",
        "type",
        "=",
        '"int16",',
        "order",
        "=",
        '"ABCD",',
        "scale",
        "=",
        "0.1",
        "}",
        "81.5",
        "{",
        "table",
        "=",
        '"holding",',
        "address",
        "=",
        "2,",
        "type",
        "=",
        '"uint16",',
        "order",
        "=",
        '"ABCD",',
        "scale",
        "=",
        "0.1",
        "}",
    ]


def test_probe_only_reads_and_says_when_nobody_answers(own, tmp_path):
    rogue = own(Rogue("rtu+tcp", tmp_path))
    plantwatch("probe", rogue.url, "--table", "coil")
    rogue.dead_units = {2}
    assert "--unit-id" in plantwatch("probe", rogue.url, "--unit-id", 2, "--timeout", 0.1, status=1)
    assert [request[1] for request in rogue.requests] == [1, 3]


def test_check_live_shows_value_unit_and_quality(plc, tmp_path):
    tags = 'flow = { address = 0, type = "float32", order = "CDAB", unit = "m3/h" }\n'
    (site := tmp_path / "site.toml").write_text(
        f'[devices.plc]\nurl = "{plc}"\n[devices.plc.tags]\n{tags}'
    )
    assert re.search(r"flow +12\.34 +m3/h +good", plantwatch("check", site, "--live"))
    site.write_text(
        site.read_text().replace("CDAB", "ABCD") + "idle = { address = 3 }\nnone = { address = 90 }"
    )
    said = plantwatch("check", site, "--live", status=1)
    for line in (
        r"flow .* is the order right",
        r"idle +missing",
        r"none +refused",
        "no such address",
    ):
        assert re.search(line, said)
