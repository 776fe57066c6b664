"""A page of the manual as a script."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from tests.support.system import ROOT


def script_of(name, plc_port=5020, broker_port=1883):
    """Its shell commands and then its Python, and the lines of output that it shows."""
    page = (ROOT / "docs" / name).read_text()
    page = page.replace("5020", str(plc_port)).replace("1883", str(broker_port))
    blocks = {"sh": "set -e\n", "python": "", "text": ""}
    for language, body in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        blocks[language] = blocks.get(language, "") + body
    return f"{blocks['sh']}python - <<'END'\n{blocks['python']}END\n", blocks["text"].splitlines()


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
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
