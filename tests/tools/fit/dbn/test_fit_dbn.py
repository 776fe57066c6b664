"""Runs docs/dbn.md as it is written, on a log of a tank."""

import re
import shlex
import tomllib

import numpy as np
import pytest

from firmware_py.dbn import Network, NetworkFilter
from tests.support.system import ROOT, plantwatch

PAGE = (ROOT / "docs/dbn.md").read_text()
FILES = dict(re.findall(r"`(\S+)`:\n\n```\w+\n(.*?)```", PAGE, re.DOTALL))
FIT, REPLAY = (shlex.split(line)[1:] for line in re.findall(r"^plantwatch .*", PAGE, re.MULTILINE))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    rng, level, lines = np.random.default_rng(0), 1.5, ["time,FT1,LT1"]
    for k in range(600):
        inflow = 0.009 if k // 60 % 2 else 0.018
        level += 5 * (inflow - 0.012 * level**0.5) / 3.1
        lines.append(f"{5 * k},{inflow},{level + rng.normal(0, 0.01):.4f}")
    (tmp_path / "log.csv").write_text("\n".join(lines))
    return tmp_path


def test_the_page_fits_and_runs_a_plant_of_under_40_lines(folder):
    assert sum(text.count("\n") for text in FILES.values()) < 40
    assert "better than" in plantwatch(*FIT)
    fitted = tomllib.loads((folder / "fitted/site.toml").read_text())["assets"]["tank"]
    assert fitted["options"]["area"] == pytest.approx(3.1, rel=0.03)
    plantwatch(*REPLAY)
    last = dict(
        zip(
            *(
                line.split(",")
                for line in np.array((folder / "estimates.csv").read_text().splitlines())[[0, -1]]
            ),
            strict=True,
        )
    )
    assert float(last["tank.valve"]) == pytest.approx(0.012, rel=0.02)
    assert float(last["tank.time_to_limit.level"]) == 600
    assert (last["tank.fault"], float(last["tank.alarm"])) == ("", 0)


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("tank.py", "(area=2.0)", "(areas=2.0, area='big')", "raised TypeError"),
        ("tank.py", "np.sqrt(np.abs(level_prev))", "max(level_prev[0])**'a'", "raised TypeError"),
        ("tank.py", "FT1, outflow:", "FT1, outflo:", "did you mean 'outflow'"),
        ("tank.py", "area", "areas", "takes no number 'area'; did you mean 'areas'"),
        ("site.toml", "period = 5", "period = 1", "has a row every 5 s"),
        ("site.toml", "{ level =", "{ levle =", "did you mean 'level'"),
        ("site.toml", "tank]", "vat]", "has no dbn asset 'tank'"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(folder, file, old, new, said):
    (folder / file).write_text(FILES[file].replace(old, new))
    assert said in plantwatch(*FIT, status=2)
    assert not (folder / "fitted").exists()


def test_a_network_that_declares_no_fault_replays(folder):
    healthy = FILES["tank.py"].replace("return net", "return net.healthy()")
    (folder / "tank.py").write_text(healthy)
    plantwatch("replay", "site.toml", "log.csv", "--out", "estimates.csv")
    header, *rows = (folder / "estimates.csv").read_text().splitlines()
    assert "tank.fault" not in header and len(rows) == 600


def test_the_pages_vector_comes_to_rest_where_its_flows_balance():
    (net := Network()).input("FT1")
    exec(re.findall(r"```python\n(def tanks.*?)```", PAGE, re.DOTALL)[0], {"net": net})
    net.sensor("LT2", "lower", 0.1)
    tracker = NetworkFilter(net)
    for _ in range(500):
        tracker.predict(np.array([0.03]))
        tracker.update(np.array([np.nan]), np.array([False]))
    assert tracker.estimate().mean == pytest.approx([6, 3], rel=1e-3)
