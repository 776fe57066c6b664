"""What a diagnosis costs: a replay and a wide fit beside release 0.2, and how it grows."""

import sys

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.support.public_plants import log_of
from tests.support.pump_loop import fitted, monitor_for, watched
from tests.support.releases import plantwatch_of
from tests.support.system import ROOT
from tests.support.timing import at_least, at_most, cost, quickest, typical

pytestmark = pytest.mark.study
OURS = ["env", f"PYTHONPATH={ROOT}", sys.executable, "-P", "-m", "tools"]
AT_THE_LIMITS = """
from tests.benchmarks.test_diagnosis import wide_log
from tools.fit.diagnosis import DiagnosisOptions, fit
fit(wide_log(0, 200_000, 150), DiagnosisOptions(name="a"))
"""


def wide_log(seed, rows, signals, period=60, memory=0.95):
    """Four hidden causes move every signal."""
    rng, mixing = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(4, signals))
    values = lfilter([0.3], [1, -memory], rng.normal(size=(rows, 4)), axis=0) @ mixing
    values += rng.normal(50, 0.2, size=values.shape)
    return log_of([f"s{n}" for n in range(signals)], values, period)


def written(path, log):
    table, header = np.column_stack([log.time + 1.7e9, log.values]), ",".join(["time", *log.tags])
    np.savetxt(path, table, fmt="%.4f", delimiter=",", header=header, comments="")
    return path


def test_a_replay_and_a_backtest_of_twenty_signals_beside_release_0_2(tmp_path):
    healthy = written(tmp_path / "healthy.csv", wide_log(0, 3000, 20))
    later, out = written(tmp_path / "later.csv", wide_log(1, 30_000, 20)), tmp_path / "out.csv"
    for name, command in (("ours", OURS), ("released", plantwatch_of("0.2"))):
        cost(*command, "fit", "diagnosis", healthy, "--name", "a", "--out", tmp_path / name)
    commands = (
        [*plantwatch_of("0.2"), "replay", tmp_path / "released/site.toml", later, "--out", out],
        [*OURS, "replay", tmp_path / "ours/site.toml", later, "--out", out],
        [*OURS, "backtest", tmp_path / "ours/site.toml", later],
    )
    seconds = [[cost(*command).seconds for command in commands] for _ in range(5)]
    released, replay, backtest = typical(seconds)
    print(f"\n30,000 rows: {released:.1f} s in 0.2, {replay:.1f} s, and {backtest:.1f} s to score")
    at_least("a diagnosis's replay, times as fast as in 0.2", released / replay, 1.15, aim=3)
    at_least("its backtest, times as fast as that", released / backtest, 1.3, aim=3)


def test_a_wide_fit_beside_release_0_2(tmp_path):
    log = written(tmp_path / "wide.csv", wide_log(0, 52_560, 150))
    ours, released = (
        cost(*command, "fit", "diagnosis", log, "--name", "a", "--out", tmp_path / name)
        for name, command in (("ours", OURS), ("released", plantwatch_of("0.2")))
    )
    print(f"\n150 signals, 52,560 rows: {ours[:2]}, and {released[:2]} in 0.2")
    at_least("a wide fit, times as fast as in 0.2", released.seconds / ours.seconds, 1.5)
    at_most("its memory, over that of 0.2", ours.mebibytes / released.mebibytes, 0.5)


def test_a_fit_at_its_limits():
    found = cost(sys.executable, "-c", AT_THE_LIMITS, cwd=ROOT)
    print(f"\n150 signals, 200,000 rows: {found.seconds:.0f} s")
    at_most("a fit at its limits, in GiB", found.mebibytes / 1024, 4)


def test_ten_times_the_signals_and_ten_times_the_rows():
    logs = wide_log(0, 1500, 10), wide_log(0, 1500, 100), wide_log(0, 15_000, 10)
    few, many = (monitor_for(fitted(log, log.tags, ())) for log in logs[:2])
    narrow, wide = quickest(lambda: watched(few, logs[0]), lambda: watched(many, logs[1]), turns=3)
    fits = (lambda log=log: fitted(log, log.tags, ()) for log in logs[::2])
    short, long = quickest(*fits, turns=3)
    at_most("a diagnosed step of 100 signals, over one of 10", wide / narrow, 10)
    at_most("learning from 15,000 rows, over 1,500", long / short, 10)
