"""The commands as a user runs them."""

import csv
import re
import subprocess
import sys

import pytest

from hil.broker import free_port
from tests.support.polymer import SITE
from tests.support.system import PLANTWATCH, Background, plantwatch, program, until


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def log(tmp_path):
    plantwatch("simulate", "polymer_feed", "--steps", 400, "--out", tmp_path / "log.csv")
    return tmp_path / "log.csv"


def test_mbpoll_reads_the_simulator(log, own, tmp_path):
    port, first = free_port(), table(log)[0]
    command = [*PLANTWATCH, "simulate", "polymer_feed", "--port", port, "--speed", 0.01]
    own(Background(command, tmp_path / "out")).says("serving")

    def poll(*options):
        where = ["-1", "-0", "-p", str(port), "127.0.0.1"]
        shown = subprocess.check_output([program("mbpoll"), *options, *where], text=True)
        return float(re.search(r"\]:\s+(\S+)", shown)[1])

    assert poll("-t", "4:float", "-r", "0") == pytest.approx(float(first["gc1"]), abs=1e-3)
    assert poll("-t", "4:float", "-B", "-r", "4") == pytest.approx(float(first["model"]), abs=1e-3)
    assert poll("-t", "3", "-r", "4") == round(100 * float(first["nir"]))
    assert "already in use" in plantwatch("simulate", "polymer_feed", "--port", port, status=2)


def test_replay_writes_the_documented_columns_and_uses_nothing_from_later_rows(log, tmp_path):
    (half := tmp_path / "half.csv").write_text("".join(log.read_text().splitlines(True)[:251]))
    plantwatch("replay", SITE, log, "--out", tmp_path / "all.csv", "--report", tmp_path / "r.html")
    plantwatch("replay", SITE, half, "--out", tmp_path / "part.csv")
    rows = table(tmp_path / "all.csv")
    assert rows[:250] == table(tmp_path / "part.csv")
    assert [row["time"] for row in rows] == [row["time"] for row in table(log)]
    assert list(rows[0])[:5] == [
        "time",
        "feed.value",
        "feed.value.sd",
        "feed.gc1.predicted",
        "feed.gc1.status",
    ]
    assert [row["feed.gc1.status"] for row in rows[:4]] == ["ok", "missing"] * 2
    assert {row["feed.alarm"] for row in rows} == {"0"}
    assert "ok" in {row["feed.lab.status"] for row in rows}
    assert "feed.value has an RMSE of" in (tmp_path / "r.html").read_text()


CLOCK = """
[devices.plc.tags.now]
address = 20
type = "float64"
[devices.plc.tags.echo]
address = 24
type = "float64"
writable = true
[clock]
tag = "now"
acknowledge = "echo"
poll_period = 0.001
"""


def test_a_replay_of_a_recording_gives_the_numbers_that_the_gateway_gave(
    log, tmp_path, broker, own, start_agent
):
    text = (
        SITE.read_text()
        .replace("5020", str(free_port()))
        .replace("mqtt://127.0.0.1:1883", broker.url)
    )
    (site := tmp_path / "site.toml").write_text(
        text.replace("period = 60\n", "period = 30\n") + CLOCK
    )
    serve = [*PLANTWATCH, "simulate", "--log", log, "--site", site, "--speed", 1e6]
    heard, agent = broker.subscribe(), start_agent(site)
    assert own(Background(serve, tmp_path / "serve.log")).process.wait(120) == 0
    until(lambda: len(heard.of("summary")) == 400)
    agent.stop()

    record = [*PLANTWATCH, "record", site, "--out", tmp_path / "recorded.csv"]
    recorder = own(Background(record, tmp_path / "record.log"))
    assert own(Background(serve, tmp_path / "serve.log")).process.wait(120) == 0
    assert recorder.stop() == 0
    plantwatch("replay", site, tmp_path / "recorded.csv", "--out", tmp_path / "out.csv")
    replayed = [
        (float(row["feed.value"]), float(row["feed.value.sd"]))
        for row in table(tmp_path / "out.csv")
    ]
    assert replayed == [
        (v["last"], v["sd"]) for s in heard.of("summary") for v in s["values"].values()
    ]
    assert sum(summary["sensors"]["lab"]["used"] for summary in heard.of("summary")) >= 2


def test_record_says_when_nothing_answers_and_never_overwrites(tmp_path):
    (site := tmp_path / "site.toml").write_text(
        f'[devices.plc]\nurl = "tcp://127.0.0.1:{free_port()}"\nperiod = 0.1\ntags = {{ "=a" = {{ address = 0 }} }}'
    )
    command = ("record", site, "--out", tmp_path / "log.csv", "--seconds", 0.5)
    assert "Connection refused" in plantwatch(*command, status=1)
    assert (tmp_path / "log.csv").read_text().startswith("time,'=a\n")
    assert "exists" in plantwatch(*command, status=2)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text.replace("nir", "spectrum"), "'nir' is not a column of"),
        (lambda text: text.partition("\n")[0], "log.csv"),
        (lambda text: "", "log.csv"),
    ],
)
def test_a_bad_log_is_one_line_of_error_and_the_old_output_is_kept(log, tmp_path, spoil, message):
    log.write_text(spoil(log.read_text()))
    (out := tmp_path / "out.csv").write_text("precious")
    said = plantwatch("replay", SITE, log, "--out", out, status=2)
    error = said[said.index("plantwatch: ") :]  # after the account of what was understood
    assert message in error
    assert len(error.splitlines()) == 1
    assert out.read_text() == "precious"


def test_an_input_is_never_taken_for_the_output(log):
    assert "is an input" in plantwatch("replay", SITE, log, "--out", log, status=2)


def test_check_says_what_would_be_read_and_that_nothing_would_be_written():
    said = plantwatch("check", SITE)
    assert "6 tags in 2 requests every 30s" in said
    assert "may write to the plant: nothing" in said


def test_what_if_gives_the_papers_factor(tmp_path):
    (site := tmp_path / "site.toml").write_text(
        '[assets.x]\nestimator = "fusion"\nperiod = 1\nprocess_variance = 1\nsensors = { a = { variance = 1 } }'
    )
    # Three more equal sensors are one with a third of the variance, and at P/Q = 1 that is 2.9841.
    assert re.search(r"described +2\.98 ", plantwatch("what-if", site, "--variance", 1 / 3))


def test_a_command_whose_extra_is_missing_names_the_install_command():
    hide = (
        "import sys; sys.modules['iotcore'] = None; from tools.cli import main; "
        "sys.exit(main(['demo']))"
    )
    done = subprocess.run([sys.executable, "-c", hide], capture_output=True, text=True)
    assert done.returncode == 2
    assert "pip install '.[lab]'" in done.stderr


def test_timing_says_whether_this_machine_keeps_up_asset_by_asset(tmp_path):
    asset = '[assets.loop]\nestimator = "dbn"\nmodel = "firmware_py.plants.rwgs:network"\nperiod = '
    for period, status, verdict in ((3600, 0, "\nkeeps up"), (0.001, 1, "DOES NOT KEEP UP")):
        (site := tmp_path / "site.toml").write_text(f"{asset}{period}")
        said = plantwatch("check", site, "--timing", status=status)
        assert verdict in said and f"\nloop   {period} " in said
