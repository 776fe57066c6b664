"""What the agent asks of the machine it runs on: the clock's standing, its memory, systemd."""

import ctypes
import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

_TIME_ERROR = 5  # what adjtimex returns while no NTP client has synchronised the kernel's clock
_M_ARENA_MAX = -8  # of glibc's malloc.h
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


def clock_is_synchronised() -> bool:
    if _LIBC is None:
        return False
    timex = ctypes.create_string_buffer(512)  # all zero: change nothing
    return 0 <= int(_LIBC.adjtimex(timex)) < _TIME_ERROR


def memory_mib() -> tuple[float | None, float | None]:
    """Resident now, and at its peak. getrusage would count the parent's memory before exec."""
    found: dict[str, float] = {}
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text(errors="replace").splitlines():
            if line.startswith(("VmRSS:", "VmHWM:")):
                found[line[:5]] = round(int(line.split()[1]) / 1024, 2)
    return found.get("VmRSS"), found.get("VmHWM")


def share_one_heap() -> None:
    """glibc gives each thread a heap of its own, which gains nothing when they take turns."""
    if tune := getattr(_LIBC, "mallopt", None):
        tune(_M_ARENA_MAX, 1)


def give_back_memory() -> None:
    """Reading models and packing a checkpoint leave freed pages, which glibc would keep."""
    if trim := getattr(_LIBC, "malloc_trim", None):
        trim(0)


def notify_systemd(message: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), address.replace("@", "\0", address.startswith("@")))
