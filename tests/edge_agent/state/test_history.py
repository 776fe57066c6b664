import csv
import math
import signal
from pathlib import Path

import numpy as np
import pytest

from edge_agent.common.tidy_log import read_tidy_log
from edge_agent.state.history import History, find_blocks
from hil.broker import free_port
from tests.support.agent import Tank, tank_site
from tests.support.deployments import full_disk
from tests.support.system import plantwatch

ALWAYS = (-math.inf, math.inf)


def kept(folder, *span):
    blocks, _ = find_blocks(folder, *(span or ALWAYS))
    return [row for block in blocks for row in block.rows(*(span or ALWAYS))]


def record(folder, times, most_bytes=2**20, tags=("a", "b")):
    history, rng, rows = History(folder, most_bytes, tags, {}), np.random.default_rng(0), []
    for time in times:
        values = {tag: rng.normal() for tag in tags if rng.random() < 0.9}
        history.take(time, values, [])
        rows.append([time, *(values.get(tag, math.nan) for tag in tags)])
    history.close()
    return rows


def test_values_and_their_absence_come_back_exactly_across_restarts(tmp_path):
    rows = record(tmp_path, range(6000)) + record(tmp_path, range(6000, 6100))
    np.testing.assert_array_equal(kept(tmp_path), rows)
    np.testing.assert_array_equal(kept(tmp_path, 5990, 6010), rows[5990:6011])


def test_the_ring_keeps_the_newest_rows_within_its_bound(tmp_path):
    rows = record(tmp_path, range(30_000), most_bytes := 50_000)
    assert 0.7 * most_bytes < sum(each.stat().st_size for each in tmp_path.iterdir()) <= most_bytes
    np.testing.assert_array_equal(found := kept(tmp_path), rows[-len(found) :])


def test_the_disk_is_not_touched_at_every_cycle(tmp_path):
    history = History(tmp_path / "history", 2**20, ["a"], {})
    for time in range(1000):
        history.take(time, {"a": 1.0}, [])
    assert not (tmp_path / "history").exists()


@pytest.mark.parametrize("at", [0, 10, 500])
def test_damage_costs_one_block_and_gives_no_wrong_row(tmp_path, at):
    rows = record(tmp_path, range(12_000), 2**24)
    (file,) = tmp_path.iterdir()
    data = bytearray(file.read_bytes())
    data[at] ^= 1
    file.write_bytes(data)
    assert find_blocks(tmp_path, *ALWAYS)[1] == [file]
    found = kept(tmp_path)
    assert 6000 < len(found) < 12_000
    np.testing.assert_array_equal(found, rows[-len(found) :])


def test_rows_that_the_disk_does_not_take_wait_for_it_and_are_a_problem_until_then(tmp_path):
    (folder := tmp_path / "history").write_text("in the way")
    history = History(folder, 2**20, ["a"], {})
    for time in (0, 1):
        history.take(time, {"a": 1.0}, [])
        history.flush()
        assert bool(history.problems) == (time == 0)
        time or folder.unlink()
    assert kept(folder) == [[0, 1], [1, 1]]


def test_the_log_has_rising_times_and_every_tag_whatever_the_clock_and_the_site_did(tmp_path):
    (site := tmp_path / "site.toml").write_text('[gateway]\nsite = "s"\nid = "g"\nhistory_mib = 1')
    (folder := tmp_path / "state/history").mkdir(parents=True)
    record(folder, [*range(900, 905), *range(10), *range(8, 12)])
    record(folder, range(20, 25), tags=("b", "=c"))
    said = plantwatch("history", site, "--out", out := tmp_path / "log.csv", "--from", "1")
    assert "2 rows that repeat a time" in said
    log = read_tidy_log(out)
    assert log.time.tolist() == [*range(1, 12), *range(20, 25), *range(900, 905)]
    assert log.tags == ("a", "b", "=c")
    assert "no rows of that time" in plantwatch(
        "history", site, "--out", out, "--from", "1h", status=1
    )


def test_a_running_agent_gives_up_its_newest_rows_and_they_replay(tmp_path, own, start_agent):
    tank, url = own(Tank()), f"mqtt://127.0.0.1:{free_port()}"
    site = tank_site(tmp_path, tank.port, url, gateway="history_mib = 1")
    agent = start_agent(site)
    cycles = agent.status(lambda status: status["cycle"]["count"] > 20)["cycle"]["count"]
    plantwatch("history", site, "--out", tmp_path / "log.csv")
    agent.process.send_signal(signal.SIGKILL)
    plantwatch("replay", site, tmp_path / "log.csv", "--out", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) >= cycles - 1
    assert float(rows[-1]["tank.value"]) == pytest.approx(20, abs=0.3)


def test_an_export_warns_if_the_agent_could_not_write_the_newest_rows(tmp_path, own, start_agent):
    tank, url = own(Tank()), f"mqtt://127.0.0.1:{free_port()}"
    site = tank_site(tmp_path, tank.port, url, gateway="history_mib = 1")
    agent = start_agent(site)
    agent.status(lambda status: status["cycle"]["count"] > 2)
    (tmp_path / "state/history").write_text("in the way of the folder")
    said = plantwatch("history", site, "--out", tmp_path / "log.csv", status=1)
    assert "warning: the history cannot be written" in said


def test_the_first_version_of_its_files_still_reads():
    folder = Path(__file__).parents[2] / "formats/v2/history"
    np.testing.assert_array_equal(kept(folder), [[1, 1.5, math.nan], [2, -2.25, 7]])


def test_every_commanded_lab_result_is_kept_however_close_together_they_come(tmp_path):
    history = History(tmp_path, 2**20, ["a"], {"x": ("lab", "drawn")})
    history.take(100, {"a": 1.0}, [])
    for result in range(4):
        history.take_lab_result("x", 7.0 + result, 50.0 + result)
    history.take(101, {"a": 1.0}, [])
    history.close()
    assert [row[2:] for row in kept(tmp_path)[1:]] == [[7, 50], [8, 51], [9, 52], [10, 53]]


def test_rows_that_a_full_disk_refused_are_written_once_there_is_room(tmp_path):
    history = History(tmp_path, 2**20, ["a"], {})
    history.take(1, {"a": 5.0}, [])
    with full_disk():
        history.flush()
    assert "cannot be written" in history.problems[0]
    history.take(2, {"a": 6.0}, [])
    history.close()
    assert (kept(tmp_path), history.problems) == ([[1, 5], [2, 6]], ())
