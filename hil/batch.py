"""Many runs side by side, each in a process of its own, with a broker and an agent of its own.

The processes are forked, so a plan is loaded once however many seeds it is run on.
"""

import ctypes
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import cast

from hil.plan import Plan
from hil.record import ScenarioRecord
from hil.runner import crashed, run_plan

_PR_SET_PDEATHSIG = 1


def run_side_by_side(plans: Sequence[Plan], jobs: int) -> Iterator[ScenarioRecord]:
    """The records, in the order of the plans. Closing it ends the runs that are under way."""
    context = multiprocessing.get_context("fork")
    waiting = list(enumerate(plans))[::-1]
    running: dict[Connection, tuple[int, BaseProcess]] = {}
    done: dict[int, ScenarioRecord] = {}
    try:
        for wanted in range(len(plans)):
            while wanted not in done:
                while waiting and len(running) < jobs:
                    number, plan = waiting.pop()
                    ours, theirs = context.Pipe(duplex=False)
                    process = context.Process(target=_work, args=(plan, theirs))
                    process.start()
                    theirs.close()
                    running[ours] = number, process
                for ready in cast(list[Connection], wait(running)):
                    number, ended = running[ready]
                    done[number] = _result(plans[number], ready, ended)
                    del running[ready]
            yield done.pop(wanted)
    finally:
        for _, unfinished in running.values():
            unfinished.terminate()
        for _, unfinished in running.values():
            unfinished.join()


def _work(plan: Plan, answer: Connection) -> None:
    os.setsid()  # Ctrl-C is for the parent, which then ends each run once
    ended = False

    def end(*_: object) -> None:
        nonlocal ended
        ended = True
        raise KeyboardInterrupt

    try:
        signal.signal(signal.SIGTERM, end)
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        answer.send(run_plan(plan))
    except (KeyboardInterrupt, Exception):
        if not ended:  # an interrupt can come anywhere, and so can make the clean-up fail too
            raise


def _result(plan: Plan, answer: Connection, process: BaseProcess) -> ScenarioRecord:
    with answer, suppress(EOFError):
        record: ScenarioRecord = answer.recv()
        process.join()
        return record
    process.join()
    return crashed(plan, f"the plant or the rig crashed, with status {process.exitcode}")
