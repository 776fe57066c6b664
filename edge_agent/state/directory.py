"""The state directory: held by one agent at a time, which answers `status` and `tell` in it."""

import fcntl
import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from edge_agent.common.errors import InputError

_STATUS_SOCKET, _TELL_SOCKET = "agent.sock", "tell.sock"
_MOST_REQUEST_BYTES = 2**16
ANSWER_WITHIN_S = 30.0
HISTORY = "history"  # a folder in the state directory
# A request to write out the history that is still in memory. The answer is the same, or a problem.
FLUSH = b"flush"


@contextmanager
def _socket_address(folder: Path, name: str) -> Iterator[str]:
    """A socket's path is limited to about 100 bytes, so on Linux we go through a descriptor."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield f"{f'/proc/self/fd/{descriptor}' if sys.platform == 'linux' else folder}/{name}"
    finally:
        os.close(descriptor)


class NoAnswerError(InputError):
    pass


class StateDir:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.outbox, self.checkpoint = path / "outbox.sqlite", path / "checkpoint.msgpack"
        self._listeners: dict[str, socket.socket] = {}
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
        self._listen(_STATUS_SOCKET, lambda caller: answer())

    def obey_with(self, obey: Callable[[bytes], bytes]) -> None:
        """Answer a request with `obey(request)`. Only the agent's user and root may make one."""

        def answer(caller: socket.socket) -> bytes:
            with caller.makefile("rb") as request:
                return obey(request.read(_MOST_REQUEST_BYTES))

        self._listen(_TELL_SOCKET, answer, mode=0o600)

    def _listen(
        self, name: str, answer: Callable[[socket.socket], bytes], mode: int | None = None
    ) -> None:
        listener = socket.socket(socket.AF_UNIX)
        try:
            (self.path / name).unlink(missing_ok=True)
            with _socket_address(self.path, name) as address:
                listener.bind(address)
            if mode:
                (self.path / name).chmod(mode)
            listener.listen()
        except OSError:
            listener.close()
            return
        self._listeners[name] = listener
        threading.Thread(target=_serve, args=[listener, answer], daemon=True).start()

    def close(self) -> None:
        for name, listener in self._listeners.items():
            with suppress(OSError):
                (self.path / name).unlink()
                listener.shutdown(socket.SHUT_RDWR)
            listener.close()
        os.close(self._lock)


def _serve(listener: socket.socket, answer: Callable[[socket.socket], bytes]) -> None:
    with suppress(OSError):
        while True:
            with listener.accept()[0] as caller, suppress(OSError):
                caller.settimeout(2.0)
                caller.sendall(answer(caller))


def ask_agent(path: Path) -> bytes | None:
    """The status of the agent in this state directory; None if none runs there."""
    return _exchange(path, _STATUS_SOCKET, b"", 5.0)


def tell_agent(path: Path, request: bytes) -> bytes | None:
    """What the agent in this state directory answers; None if none runs there."""
    answer = _exchange(path, _TELL_SOCKET, request, ANSWER_WITHIN_S + 5.0)
    if answer == b"":
        raise InputError(f"{path}: the agent took no notice; see `plantwatch status`")
    return answer


def _exchange(path: Path, name: str, request: bytes, timeout_s: float) -> bytes | None:
    try:
        with socket.socket(socket.AF_UNIX) as channel, _socket_address(path, name) as address:
            channel.settimeout(timeout_s)
            channel.connect(address)
            if request:
                channel.sendall(request)
                channel.shutdown(socket.SHUT_WR)
            return b"".join(iter(lambda: channel.recv(65536), b""))
    except (FileNotFoundError, ConnectionRefusedError):
        return None
    except TimeoutError:
        raise NoAnswerError(f"{path}: the agent is there but frozen: it does not answer") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot ask the agent: {error.strerror or error}; run this as its user or root"
        ) from None
