"""Runs docs/your-own-soft-sensor.md as it is written, but for the two port numbers."""

import numpy as np

from hil.broker import free_port
from tests.support.soft import rms
from tests.support.system import until
from tests.support.tutorial import running, script_of


def test_the_tutorial_goes_from_an_export_to_a_running_soft_sensor(tmp_path, broker):
    heard, output = broker.subscribe(), tmp_path / "output"
    script, _ = script_of("your-own-soft-sensor.md", tmp_path, free_port(), broker)
    # A reader is slower than a script, and would find the agent up and estimating.
    script = script.replace("sleep 5", "until [ -e up ]; do sleep .1; done")
    with running(script, tmp_path) as shell:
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
    assert "better than the last lab" in output.read_text()
    said, later = (
        np.genfromtxt(tmp_path / name, delimiter=",", names=True, deletechars="")
        for name in ("estimates.csv", "later.csv")
    )
    assert rms(said["void.value"] - later["truth.void"]) < later["truth.void"].std() / 4
