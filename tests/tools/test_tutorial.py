"""Runs docs/your-own-plant.md as it is written, but for two ports and a shorter suite."""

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
        elif language == "text":
            shown = body
        else:
            (tmp_path / name).write_text(body)
    script = re.sub("plantwatch hil .*", r"rm suite/*-{gc2,model}-*; \g<0> || [ $? = 1 ]", script)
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
        assert shell.wait(900) == 0, (tmp_path / "output").read_text()
        assert 11 < until(lambda: heard.of("summary"))[0]["values"]["value"]["last"] < 13
    finally:
        os.killpg(shell.pid, signal.SIGKILL)
    said = [line.split() for line in (tmp_path / "output").read_text().splitlines()]
    rows = [line.split() for line in shown.splitlines()[2:] if not re.search("gc2|model", line)]
    assert len(rows) == 7
    for row in rows:  # its last figures may move with the fit
        assert row[:-3] in [each[:-3] for each in said], row
    assert "9 PASS, 1 FAIL, 0 ERROR" in (tmp_path / "output").read_text()
