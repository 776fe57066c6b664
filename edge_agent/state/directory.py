"""The state directory: held by one agent at a time, which answers `plantwatch status` in it."""

import fcntl
import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from edge_agent.common.errors import InputError

_SOCKET = "agent.sock"


@contextmanager
def _socket_address(folder: Path) -> Iterator[str]:
    """A socket's path is limited to about 100 bytes, so on Linux we go through a descriptor."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield f"{f'/proc/self/fd/{descriptor}' if sys.platform == 'linux' else folder}/{_SOCKET}"
    finally:
        os.close(descriptor)


class StateDir:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.outbox, self.checkpoint = path / "outbox.sqlite", path / "checkpoint.msgpack"
        self._listener: socket.socket | None = None
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(path, os.O_RDONLY)  # the folder itself: a full disk can be locked
        except OSError as error:
            raise InputError(
                f"{path}: cannot be the state directory: {error.strerror}; see gateway.state_dir"
            ) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise InputError(
                f"{path}: another agent is using this state directory; stop it, or set "
                "gateway.state_dir to another"
            ) from None

    def answer_with(self, answer: Callable[[], bytes]) -> None:
        """Give `answer()` to whoever connects. The agent runs on if this cannot be set up."""
        listener = socket.socket(socket.AF_UNIX)
        try:
            (self.path / _SOCKET).unlink(missing_ok=True)
            with _socket_address(self.path) as address:
                listener.bind(address)
            listener.listen()
        except OSError:
            listener.close()
            return
        self._listener = listener
        threading.Thread(target=self._serve, args=[listener, answer], daemon=True).start()

    def _serve(self, listener: socket.socket, answer: Callable[[], bytes]) -> None:
        with suppress(OSError):
            while True:
                with listener.accept()[0] as caller, suppress(OSError):
                    caller.settimeout(2.0)
                    caller.sendall(answer())

    def close(self) -> None:
        if self._listener:
            with suppress(OSError):
                (self.path / _SOCKET).unlink()
                self._listener.shutdown(socket.SHUT_RDWR)
            self._listener.close()
        os.close(self._lock)


def ask_agent(path: Path) -> bytes | None:
    """What the agent in this state directory answers; None if none runs there."""
    try:
        with socket.socket(socket.AF_UNIX) as channel, _socket_address(path) as address:
            channel.settimeout(5.0)
            channel.connect(address)
            return b"".join(iter(lambda: channel.recv(65536), b""))
    except (FileNotFoundError, ConnectionRefusedError):
        return None
    except OSError as error:
        raise InputError(
            f"{path}: cannot ask the agent: {error.strerror or error}; run this as its user or root"
        ) from None
