"""When the checkpoint is written, and what follows when it cannot be.

The cycle only copies the assets' state. A thread that lasts for one write compresses the copy and
waits for the disk. Only a command, a change of the site and a stop wait for their checkpoint.
"""

import math
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from edge_agent.common.host import give_back_memory
from edge_agent.runtime.reporter import Reporter
from edge_agent.runtime.running_site import RunningSite
from edge_agent.state.checkpoint_file import CheckpointWriter, Contents
from edge_agent.uplink.messages import Event, Numbered

_RETRY_S, _STALLED_S = 2.0, 60.0
# A restart from an older checkpoint would tell of these again, or count a lab result twice.
_KEPT_AT_ONCE = ("alarm", "alarm_cleared", "state", "lab_result")


class _Write(threading.Thread):
    def __init__(self, writer: CheckpointWriter, contents: Contents, whole: bool) -> None:
        super().__init__(name="checkpoint")
        self._writer, self._contents, self._whole = writer, [contents], whole
        self.began_at = time.monotonic()
        self.failure = "an unforeseen error, which is in the log"

    def run(self) -> None:
        try:
            self._writer.write(self._contents.pop(), whole=self._whole)  # which frees them
        except OSError as error:
            self.failure = error.strerror or str(error)
        else:
            self.failure = ""


class Checkpoints:
    """For the main thread."""

    def __init__(self, path: Path, site: RunningSite, reporter: Reporter) -> None:
        self._site, self._reporter = site, reporter
        self._writer = CheckpointWriter(path)
        self.problem = ""
        self._writing: _Write | None = None
        self._due = False
        self._periodic_at = -math.inf  # by the site's clock
        self._ended_at = -math.inf  # of the last write, by the monotonic clock

    @property
    def problems(self) -> list[str]:
        if self._writing and time.monotonic() - self._writing.began_at > _STALLED_S:
            return [f"the disk has taken over {_STALLED_S:g} s to write a checkpoint"]
        return [self.problem] if self.problem else []

    def after_cycle(self, now: float, messages: Sequence[Numbered]) -> None:
        if abs(now - self._periodic_at) >= self._site.prepared.gateway.checkpoint_period:
            self._periodic_at, self._due = now, True
        elif any(isinstance(sent, Event) and sent.kind in _KEPT_AT_ONCE for sent in messages):
            self._due = True
        self.tend()
        if self._site.cycle.lockstep:  # the PLC waits for us, and a run must be repeatable
            self.wait()
            self.tend()

    def tend(self) -> None:
        """Take note of a write that has ended, and begin one that is due. It never waits."""
        if self._writing:
            if self._writing.is_alive():
                return
            self._take_note(self._writing)
        if self.problem:
            self._due = time.monotonic() - self._ended_at >= _RETRY_S
        if self._due:
            self._begin(whole=False)

    def save(self, *, whole: bool = False) -> bool:
        """Waits, and says whether it could. A `whole` one is one file, for the installer."""
        self.wait()
        write = self._begin(whole)
        write.join()
        self._take_note(write)
        return not self.problem

    def wait(self) -> None:
        if self._writing:
            self._writing.join()

    def _begin(self, whole: bool) -> _Write:
        self._writing, self._due = _Write(self._writer, self._site.capture(), whole), False
        self._writing.start()
        return self._writing

    def _take_note(self, write: _Write) -> None:
        before, self._writing, self._ended_at = self.problem, None, time.monotonic()
        self.problem = write.failure and f"the checkpoint cannot be written ({write.failure})"
        if self.problem and not before:
            self._reporter.tell("storage_failed", self.problem)
        if before and not self.problem:
            self._reporter.tell("storage_restored", "the checkpoint is being written again")
        if self._site.receiver and not self.problem:
            self._site.receiver.checkpointed()
        give_back_memory()
