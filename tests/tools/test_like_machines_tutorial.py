"""The manual's page on many machines works as written."""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support.system import ROOT


def test_the_hot_pump_is_named_and_the_new_one_learns_its_offsets(tmp_path):
    page = (ROOT / "docs/like-machines.md").read_text()
    (python,), shell = (
        re.findall(rf"```{kind}\n(.*?)```", page, re.DOTALL) for kind in ("python", "sh")
    )
    subprocess.run([sys.executable, "-c", python], cwd=tmp_path, check=True)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    script = ["bash", "-ec", "".join(shell)]
    said = subprocess.check_output(script, cwd=tmp_path, env=os.environ | {"PATH": path}, text=True)
    assert "differ from their peers: P5." in said
    with (tmp_path / "estimates.csv").open() as file:
        first, *_, last = csv.DictReader(file)
    assert (first["pump_P7.state"], last["pump_P7.state"]) == ("learning", "running")
    assert [k for k in range(1, 8) if last[f"pump_P{k}.alarm"] == "1"] == [5]
