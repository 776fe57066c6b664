"""Earlier releases, taken from the repository's history, to run beside this one."""

import atexit
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import pytest

from tests.support.system import ROOT

COMMITS = {"0.1": "cb1c11f", "0.2": "48baa1b"}


@cache
def source_of(release):
    """A folder with its files. The test is skipped in a clone that lacks the history."""
    archive = subprocess.run(["git", "archive", COMMITS[release]], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this clone does not have release {release}")
    folder = Path(tempfile.mkdtemp(prefix=f"plantwatch-{release}-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def plantwatch_of(release):
    """Its command, on the libraries that are installed here."""
    return ["env", f"PYTHONPATH={source_of(release)}", sys.executable, "-P", "-m", "tools"]
