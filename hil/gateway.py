"""The agent that the rig starts itself: `plantwatch run`, as a process, on a copy of the site."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec
import tomli_w

from edge_agent.site.devices import Device, Tag
from edge_agent.site.file import Site
from edge_agent.site.instances import expand
from edge_agent.site.toml_file import read_toml
from hil.errors import AgentFailure, RigError
from hil.lab_line import LAB_DEVICE
from hil.plc import ACCESS_KEYS
from simulators.registers import CLOCK_REGISTERS

CLOCK_DEVICE = "rig-clock"
_CLOCK_TAG, _ECHO_TAG = "rig-clock.time", "rig-clock.echo"
_STOP_S, _PATIENT_S = 10.0, 10.0
_OUTWARD = ("serve", "sparkplug", "deploy")  # a port, a broker and a key of the real gateway's
_IN_MEMORY = Path("/dev/shm")
# On Linux the agent is killed with its parent, even if that has no chance to clean up.
_TETHER = (
    "import ctypes, os, sys; sys.platform == 'linux' and ctypes.CDLL(None).prctl(1, 9); "
    "os.execv(sys.executable, [sys.executable, *sys.argv[1:]])"
)


def clock_device() -> Device:
    """A line of its own for lock-step's scan clock, so that link faults leave it alone."""
    tags = {
        name: Tag(address=register.address, type="float64", writable=register.writable)
        for name, register in zip((_CLOCK_TAG, _ECHO_TAG), CLOCK_REGISTERS, strict=True)
    }
    return Device(url="tcp://rig-clock.invalid", tags=tags, period=1e9, timeout=30.0)


def scratch_folder() -> TemporaryDirectory[str]:
    """In memory if there is room, as the agent syncs every message and lock-step waits for that."""
    roomy = _IN_MEMORY.is_dir() and shutil.disk_usage(_IN_MEMORY).free > 2**31
    usable = roomy and os.access(_IN_MEMORY, os.W_OK) and "TMPDIR" not in os.environ
    return TemporaryDirectory(prefix="plantwatch-", dir=_IN_MEMORY if usable else None)


def bench_copy(
    site: Site,
    urls: Mapping[str, str],
    broker_url: str,
    folder: Path,
    patient: Collection[str] = (),
) -> Path:
    """Write the site with only its addresses changed, so that it can reach nothing but the rig.

    The `patient` devices get a long timeout, so that a busy machine is not taken for a bad link.
    """
    keys: dict[str, Any] = expand(read_toml(site.path)[0])
    for section in _OUTWARD:
        keys.pop(section, None)
    if isinstance(line := site.devices.get(LAB_DEVICE), Device):
        keys["devices"][LAB_DEVICE] = _keys_of(line)
    for name, asset in site.assets.items():
        if asset.reference:  # as `with_lab_line` left it
            own = msgspec.to_builtins(asset.reference)
            keys["assets"][name]["reference"] = {k: v for k, v in own.items() if v is not None}
    for name in patient:
        keys["devices"][name]["timeout"] = max(site.devices[name].timeout, _PATIENT_S)
    keys["gateway"] |= {"state_dir": str(folder / "state"), "model_dir": str(site.model_dir)}
    kept = ("protocol", "encoding", "summary_period", "outbox_mib", "keepalive")
    mqtt = {key: value for key, value in keys["mqtt"].items() if key in kept}
    keys["mqtt"] = mqtt | {"url": broker_url, "status_period": 0.25}
    if CLOCK_DEVICE in urls:
        keys["devices"][CLOCK_DEVICE] = _keys_of(clock_device())
        keys["clock"] = {"tag": _CLOCK_TAG, "acknowledge": _ECHO_TAG, "poll_period": 0.0005}
    for name, device_keys in keys["devices"].items():
        device_keys["url"] = urls[name]
        for key in ACCESS_KEYS:
            device_keys.pop(key, None)
        device_keys |= {"security": "none"} if urls[name].startswith("opc.tcp") else {}
    (path := folder / "site.toml").write_text(tomli_w.dumps(keys), encoding="utf-8")
    return path


def _keys_of(device: Device) -> dict[str, Any]:
    """Of one that the rig adds."""
    tags = {
        name: {"address": tag.address, "type": tag.type, "writable": tag.writable}
        for name, tag in device.tags.items()
    }
    return {"period": device.period, "timeout": device.timeout, "tags": tags}


class AgentProcess:
    def __init__(self, site_path: Path, original: Path) -> None:
        self._site_path, self._original = site_path, original
        self._log_path = site_path.with_name("agent.log")
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def running(self) -> bool:
        return self._process is not None

    def start(self) -> None:
        command = [sys.executable, "-I", "-S", "-c", _TETHER, "-P", "-m", "tools", "run"]
        with self._log_path.open("ab") as log:
            self._process = subprocess.Popen(
                [*command, str(self._site_path)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the rig, which then ends the agent
            )

    def check(self) -> None:
        """Raise if the agent has ended by itself."""
        if self._process and (status := self._process.poll()) is not None:
            last_words = (self.log() or ["it said nothing"])[-1]
            if status == 2:
                raise RigError(f"the agent refused the site: {last_words}")
            raise AgentFailure(f"the agent ended with status {status}: {last_words}")

    def stop(self) -> None:
        if self._process:
            self._process.send_signal(signal.SIGTERM)
            try:
                if status := self._process.wait(_STOP_S):
                    raise AgentFailure(f"the agent ended with status {status} on SIGTERM")
            except subprocess.TimeoutExpired:
                raise AgentFailure(f"the agent did not stop in {_STOP_S:g} s of SIGTERM") from None

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None

    def log(self) -> list[str]:
        text = self._log_path.read_text(errors="replace") if self._log_path.exists() else ""
        return text.replace(str(self._site_path), str(self._original)).splitlines()
