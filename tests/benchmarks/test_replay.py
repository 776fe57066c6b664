"""`replay` beside the script that a user would otherwise write, on all cores, and as it grows."""

import csv
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from edge_agent.common.cores import cores
from tests.support.system import PLANTWATCH
from tests.support.timing import at_most, cost, quickest, typical
from tools.cli import main

pytestmark = pytest.mark.study

ROWS, VARIANCES = 10_000, {"a": 0.01, "b": 0.04, "c": 0.09}
SITE = """
[assets.x]
estimator = "fusion"
period = 60
process_variance = 1e-3
[assets.x.sensors]
a = { variance = 0.01 }
b = { variance = 0.04, bias_variance = 1e-6, bias_sd = 0.5 }
c = { variance = 0.09, bias_variance = 1e-6, bias_sd = 0.5 }
"""


def write_log(path, rows):
    rng = np.random.default_rng(0)
    truth = 20 + np.cumsum(rng.normal(0, 1e-3**0.5, rows))
    readings = (
        truth[:, None] + [0, 0.3, -0.2] + rng.normal(0, np.sqrt([*VARIANCES.values()]), (rows, 3))
    )
    table = np.column_stack([60.0 * np.arange(rows), readings])
    np.savetxt(path, table, "%.10g", ",", header="time,a,b,c", comments="")


def script(log, out):
    """The same model, with no sensor tests, and two columns for replay's eleven."""
    peer = KalmanFilter(3, 3)
    peer.H = np.array([[1.0, 0, 0], [1, 1, 0], [1, 0, 1]])
    peer.Q, peer.R = np.diag([1e-3, 1e-6, 1e-6]), np.diag([*VARIANCES.values()])
    peer.P = np.diag([1e3, 0.25, 0.25])
    with log.open() as source, out.open("w", newline="") as sink:
        writer = csv.writer(sink)
        writer.writerow(["time", "x.value", "x.value.sd"])
        for row in csv.DictReader(source):
            peer.predict()
            peer.update(np.array([float(row[name]) for name in VARIANCES]))
            writer.writerow([row["time"], peer.x[0, 0], peer.P[0, 0] ** 0.5])


def test_three_sensors_with_every_test_on_beside_a_bare_filterpy_script(tmp_path):
    site, log, ours, theirs = (
        tmp_path / name for name in ("site.toml", "log.csv", "a.csv", "b.csv")
    )
    site.write_text(SITE)
    write_log(log, ROWS)
    replay, bare = quickest(
        lambda: main(["replay", str(site), str(log), "--out", str(ours)]),
        lambda: script(log, theirs),
    )
    estimates = [np.loadtxt(path, delimiter=",", skiprows=1, usecols=1) for path in (ours, theirs)]
    assert np.std(estimates[0] - estimates[1]) < 0.02  # the estimate's own sd is 0.05
    print(f"\n{1e6 * replay / ROWS:.0f} us a row against {1e6 * bare / ROWS:.0f}")
    at_most("a fusion's replay, over a bare filterpy script", replay / bare, 6.5, aim=2.5)


def replay_line(folder, assets, rows, jobs=1):
    folder.mkdir(exist_ok=True)
    site, log = folder / "site.toml", folder / "log.csv"
    site.write_text("".join(SITE.replace("assets.x", f"assets.x{n}") for n in range(assets)))
    write_log(log, rows)
    return [*PLANTWATCH, "replay", site, log, "--out", folder / "out.csv", "--jobs", jobs]


def seconds_by_the_clock(*commands):
    """For all of them at once."""
    began = time.monotonic()
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda command: cost(*command), commands))
    return time.monotonic() - began


@pytest.mark.skipif(cores() < 2, reason="needs two cores")
def test_eight_assets_in_two_processes_beside_two_replays_of_four(tmp_path):
    """Two replays at once show what the machine has to give, however busy it is."""
    ways = (
        [replay_line(tmp_path / "one", 8, ROWS)],
        [replay_line(tmp_path / "two", 8, ROWS, jobs=2)],
        [replay_line(tmp_path / half, 4, ROWS) for half in "ab"],
    )
    turns = [[seconds_by_the_clock(*commands) for commands in ways] for _ in range(3)]
    one, two, halves = typical(turns)
    print(f"\neight assets: {one:.1f} s in one process, {two:.1f} s in two")
    at_most("a replay in two processes, over two of half the site", two / halves, 1.6, aim=1.1)


def test_ten_times_the_rows_and_ten_times_the_assets(tmp_path):
    usual = cost(*replay_line(tmp_path, 1, ROWS))
    for what, assets, rows in (("rows", 1, 10 * ROWS), ("assets", 10, ROWS)):
        found = cost(*replay_line(tmp_path, assets, rows))
        at_most(
            f"a replay's time for ten times the {what}", found.seconds / usual.seconds, 13, aim=10
        )
        at_most(f"its memory for ten times the {what}", found.mebibytes / usual.mebibytes, 3.3)
