"""Generators that run side by side, each in a forked process.

A fork has the log and the models already, so only results are sent. A process waits when its pipe
is full, so none gets far ahead of the reader, and each ends by itself if the reader is killed.
"""

import multiprocessing
import signal
import sys
import traceback
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from edge_agent.common.errors import InputError
from tools.common.terminal import progress_wanted

_T = TypeVar("_T")
CAN_FORK = sys.platform == "linux"  # Windows cannot, and the libraries of macOS do not survive it
_ITEM, _END, _REFUSED, _FAILED = range(4)


def zip_in_forks(
    works: Sequence[Callable[[], Iterable[_T]]],
) -> Generator[tuple[_T, ...], None, None]:
    """As `zip` of what each work gives. Closing it ends the processes."""
    context = multiprocessing.get_context("fork")
    with ExitStack() as stack:
        pipes, streams = list[Connection](), []
        for work in works:
            ours, theirs = context.Pipe(duplex=False)
            pipes.append(stack.enter_context(ours))
            with theirs:
                process = context.Process(target=_send, args=(work, theirs, pipes), daemon=True)
                process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
            streams.append(_received(ours, process))
        yield from zip(*streams, strict=True)


def _send(work: Callable[[], Iterable[Any]], pipe: Connection, inherited: list[Connection]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the reader
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.SIG_DFL)
    progress_wanted.set(False)
    for reading_end in inherited:
        reading_end.close()
    with suppress(BrokenPipeError):
        try:
            for item in work():
                pipe.send((_ITEM, item))
            pipe.send((_END, None))
        except InputError as error:
            pipe.send((_REFUSED, str(error)))
        except Exception:
            pipe.send((_FAILED, traceback.format_exc()))


def _received(pipe: Connection, process: BaseProcess) -> Iterator[Any]:
    while True:
        try:
            kind, content = pipe.recv()
        except (EOFError, OSError):
            process.join()
            raise InputError(
                f"a process ended with status {process.exitcode} before its work was done; "
                "if memory ran out, give fewer --jobs"
            ) from None
        if kind == _END:
            return
        if kind == _REFUSED:
            raise InputError(content)
        if kind == _FAILED:
            raise RuntimeError(f"a process failed:\n{content}")
        yield content
