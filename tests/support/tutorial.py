"""A page of the manual as a script."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from tests.support.system import ROOT


def script_of(name, folder, plc_port, broker):
    """Its commands, and the last output that it shows. Its files are written to the folder."""
    page = (ROOT / "docs" / name).read_text()
    page = page.replace("5020", str(plc_port)).replace("1883", str(broker.port))
    script, shown = "set -e\n", ""
    for file, language, body in re.findall(r"(?:`(\S+)`:\n\n)?```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "sh":
            script += body
        elif language == "text":
            shown = body
        else:
            (folder / file).write_text(body)
    return script, shown


@contextlib.contextmanager
def running(script, folder):
    """The shell, which writes to `output` in the folder. All that it started ends with it."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with (folder / "output").open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-c", script],
            cwd=folder,
            env=environment,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield shell
    finally:
        os.killpg(shell.pid, signal.SIGKILL)
