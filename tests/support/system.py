"""Waiting, system programs, public data, and the command as a user runs it."""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PLANTWATCH = [sys.executable, "-P", "-m", "tools"]


def program(name):
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    if not found:
        reason = f"needs the system program {name}; .ci/run lists the packages"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return found


def public_data(name):
    path = Path(os.environ.get("PLANTWATCH_DATA", "/nonexistent")) / name
    if not path.exists():
        pytest.skip(f"needs {name} in PLANTWATCH_DATA; docs/results.md says where to get it")
    return path


def until(condition, seconds=30, what=None):
    """The condition's first true value. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"never happened: {what() if what else condition}"
        time.sleep(0.02)
    return value


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def plantwatch(*arguments, status=0, **options):
    command = [*PLANTWATCH, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


class Background:
    """A program with its output in a file."""

    def __init__(self, command, log, **options):
        self._log = Path(log)
        with self._log.open("wb") as file:
            command = list(map(str, command))
            self.process = subprocess.Popen(command, stdout=file, stderr=file, **options)

    @property
    def output(self):
        return self._log.read_text()

    def says(self, text):
        until(lambda: text in self.output, what=lambda: f"{text!r} in:\n{self.output}")

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)

    def close(self):
        self.process.kill()
        self.process.wait()


class PtyPair(Background):
    """The two ends of a serial cable."""

    def __init__(self, folder):
        self.near, self.far = folder / "near", folder / "far"
        ends = [f"pty,raw,echo=0,link={end}" for end in (self.near, self.far)]
        super().__init__([program("socat"), *ends], folder / "socat.log")
        until(lambda: self.near.exists() and self.far.exists())


def processes_with(mark):
    """The processes that have this text in their environment."""
    found = []
    for entry in Path("/proc").glob("[0-9]*/environ"):
        try:
            if mark.encode() in entry.read_bytes():
                found.append(int(entry.parent.name))
        except OSError:
            continue
    return found
