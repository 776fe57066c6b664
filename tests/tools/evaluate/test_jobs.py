"""A replay in several processes gives what it gives in one."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

import plantwatch
from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import read_tidy_log
from edge_agent.site.file import load_site
from tests.support.lag_assets import FAMILIES, LEVEL, NOISE_SD, asset_table, write_models
from tests.support.system import ROOT
from tools.cli import main
from tools.common.forks import zip_in_forks
from tools.evaluate.replay import Replay
from tools.evaluate.shares import shares_of

COMMANDS = [
    {"time": 300, "command": "lab", "asset": "fusion", "value": 5.4, "sampled_at": 295},
    {"time": 310, "command": "withdraw", "asset": "fusion", "sampled_at": 12},
    {"time": 20, "command": "revert", "asset": "diagnosis"},
    {"time": 450, "command": "relearn", "asset": "diagnosis", "duration": 60},
    {"time": 9999, "command": "revert", "asset": "diagnosis"},
]


def write_log(folder, rows):
    """`b` fails for a while, the plant stops for a while, and some values are missing."""
    rng = np.random.default_rng(0)
    log = pd.DataFrame(rng.normal(LEVEL, NOISE_SD, (rows, 3)), columns=["a", "b", "u"])
    log = log.mask(rng.random(log.shape) < 0.03).assign(speed=50.0)
    log.loc[200:260, "b"] += 3
    log.loc[380:400, "speed"] = 0.0
    log.to_csv(folder / "log.csv", index_label="time")


@pytest.fixture
def folder(tmp_path):
    """Every family. The soft sensor reads the dbn, and a formula reads the neural and the custom."""
    assets = {family: asset_table(family) for family in FAMILIES}
    assets["soft"] = asset_table("soft", a="dbn.x")
    assets["fusion"]["reference"] = {"tag": "lab", "variance": 0.01, "from_command": True}
    for name in ("fusion", "switching"):
        assets[name]["running"] = {"tag": "on", "above": 0.5}
    computed = {"on": "speed > 10", "gap": "`neural.x` - `custom.level`", "idle": "2 * a"}
    write_models(tmp_path)
    write_log(tmp_path, 560)
    (tmp_path / "site.toml").write_text(tomli_w.dumps({"computed": computed, "assets": assets}))
    (tmp_path / "commands.jsonl").write_text("\n".join(map(json.dumps, COMMANDS)))
    return tmp_path


def test_only_assets_that_feed_each_other_must_share_a_process(folder):
    replay = Replay(Engine(load_site(folder / "site.toml")), read_tidy_log(folder / "log.csv"))
    shares = shares_of(replay.engine, replay.log, 99)
    assets = sorted(sorted(name for table, name in own if table == "assets") for own in shares)
    assert assets == [
        ["custom", "neural"],
        ["dbn", "soft"],
        ["diagnosis"],
        ["fusion"],
        ["switching"],
    ]
    assert sorted(link for own in shares for link in own) == sorted(replay.engine.wiring.order)


def test_a_replay_writes_and_says_the_same_in_any_number_of_processes(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    found = []
    for jobs in (1, 3):
        line = f"replay site.toml log.csv --commands commands.jsonl --out out.csv --jobs {jobs}"
        assert main(line.split()) == 0
        found.append((Path("out.csv").read_text(), *capsys.readouterr()))
    assert found[0] == found[1]
    table, (_, said, warned) = pd.read_csv("out.csv"), found[0]
    assert table["gap"].notna().any() and table["fusion.alarm"].any()
    assert "alarms raised: 0" not in said and warned.count("warning:") == 3


def test_a_comparison_scores_the_same_in_any_number_of_processes(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    Path("other.toml").write_text(
        Path("site.toml").read_text().replace("process_variance = 0.01", "process_variance = 1")
    )
    line = "backtest site.toml log.csv --against other.toml --commands commands.jsonl --json a.json"
    found = []
    for jobs in (1, 5):
        status = main([*line.split(), "--jobs", str(jobs)])
        found.append((status, Path("a.json").read_text(), *capsys.readouterr()))
    assert found[0] == found[1]
    scores = json.loads(found[0][1])
    assert scores["assets"]["fusion"] != scores["against"]["assets"]["fusion"]


def test_python_takes_jobs_too(folder):
    site, log = plantwatch.load(folder / "site.toml"), pd.read_csv(folder / "log.csv")[:40]
    pd.testing.assert_frame_equal(*(site.replay(log, jobs=jobs) for jobs in (1, 8)))
    with pytest.raises(InputError, match="jobs: must be a whole number"):
        site.replay(log, jobs=0)


def refusing():
    yield 1
    raise InputError("log.csv: is bad")


def dying():
    yield 1
    os.kill(os.getpid(), signal.SIGKILL)


def failing():
    yield 1 / 0


@pytest.mark.parametrize(
    ("work", "error", "said"),
    [
        (refusing, InputError, "log.csv: is bad"),
        (dying, InputError, "status -9 .* fewer --jobs"),
        (failing, RuntimeError, "ZeroDivisionError"),
    ],
)
def test_a_process_that_fails_ends_the_others_and_is_told_of(work, error, said):
    pids = []
    with pytest.raises(error, match=said):
        for pid, _ in zip_in_forks([lambda: iter(os.getpid, None), work]):
            pids.append(pid)
    assert not any(Path(f"/proc/{pid}").exists() for pid in pids)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_replay_that_is_ended_leaves_no_process_and_no_result(folder, ending):
    write_log(folder, 50_000)
    line = [sys.executable, "-m", "tools", "replay", folder / "site.toml", folder / "log.csv"]
    with subprocess.Popen(
        [*line, "--out", folder / "out.csv", "--jobs", "2"], cwd=ROOT, stderr=subprocess.PIPE
    ) as parent:
        children = Path(f"/proc/{parent.pid}/task/{parent.pid}/children")
        while len(children.read_text().split()) < 2:
            assert parent.poll() is None
            time.sleep(0.05)
        parent.send_signal(ending)
        _, said = parent.communicate(timeout=60)  # the pipe closes only when the forks have ended
    assert b"Traceback" not in said and not (folder / "out.csv").exists()


def test_a_model_whose_state_cannot_be_kept_is_replayed_in_several_processes_too(folder):
    (folder / "unkept_model.py").write_text(
        "from lag_model import Lag\n"
        "class Unkept(Lag):\n"
        "    def restore(self, snapshot):\n"
        "        raise NotImplementedError\n"
    )
    path = folder / "site.toml"
    path.write_text(path.read_text().replace("lag_model:Lag", "unkept_model:Unkept"))
    site, log = plantwatch.load(path), pd.read_csv(folder / "log.csv")[:10]
    pd.testing.assert_frame_equal(*(site.replay(log, jobs=jobs) for jobs in (1, 2)))
