"""Runs docs/your-own-plant.md as it is written, but for the two port numbers."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from hil.broker import free_port
from tests.support.system import ROOT, until


def test_the_tutorial_goes_from_an_export_to_a_running_site(tmp_path, broker):
    page = (ROOT / "docs/your-own-plant.md").read_text()
    page = page.replace("5020", str(port := free_port())).replace("1883", str(broker.port))
    script, heard = "set -e\n", broker.subscribe()
    for name, language, body in re.findall(r"(?:`(\S+)`:\n\n)?```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "sh":
            script += body
        else:
            (tmp_path / name).write_text(body)
    # A reader is slower than a script, and would find the simulator and the agent up.
    script = script.replace(
        " &\n", f" &\nuntil (: </dev/tcp/127.0.0.1/{port}) 2>&-; do sleep .1; done\n", 1
    )
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with (tmp_path / "output").open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-c", script],
            cwd=tmp_path,
            env=environment,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        assert shell.wait(400) == 0, (tmp_path / "output").read_text()
        assert 11 < until(lambda: heard.of("summary"))[0]["values"]["value"]["last"] < 13
    finally:
        os.killpg(shell.pid, signal.SIGKILL)
    assert "1 PASS, 0 FAIL" in (tmp_path / "output").read_text()
