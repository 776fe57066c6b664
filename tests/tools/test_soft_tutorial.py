"""Runs docs/your-own-soft-sensor.md as it is written, but for the two port numbers."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

from hil.broker import free_port
from tests.support.soft import rms
from tests.support.system import ROOT, until


def test_the_tutorial_goes_from_an_export_to_a_running_soft_sensor(tmp_path, broker):
    page = (ROOT / "docs/your-own-soft-sensor.md").read_text()
    page = page.replace("5020", str(free_port())).replace("1883", str(broker.port))
    script, heard = "set -e\n", broker.subscribe()
    for name, language, body in re.findall(r"(?:`(\S+)`:\n\n)?```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "sh":
            script += body
        else:
            (tmp_path / name).write_text(body)
    # A reader is slower than a script, and would find the agent up and estimating.
    script = script.replace("sleep 5", "until [ -e up ]; do sleep .1; done")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with (output := tmp_path / "output").open("w") as file:
        shell = subprocess.Popen(
            ["bash", "-c", script],
            cwd=tmp_path,
            env=environment,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        until(
            lambda: shell.poll() or any(each["values"] for each in heard.of("summary")),
            400,
            output.read_text,
        )
        (tmp_path / "up").touch()
        assert shell.wait(100) == 0, output.read_text()
        result = heard.event("lab_result")
        assert (result["value"], result["reason"]) == (412, "rejected")
        assert 0.1 < result["expected"] < 0.7
    finally:
        os.killpg(shell.pid, signal.SIGKILL)
    assert "better than the last lab" in output.read_text()
    said, later = (
        np.genfromtxt(tmp_path / name, delimiter=",", names=True, deletechars="")
        for name in ("estimates.csv", "later.csv")
    )
    assert rms(said["void.value"] - later["truth.void"]) < later["truth.void"].std() / 4
