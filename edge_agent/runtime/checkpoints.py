"""When the checkpoint is written, and what follows when it cannot be."""

import math
import time
from collections.abc import Sequence
from pathlib import Path

from edge_agent.common.host import give_back_memory
from edge_agent.runtime.reporter import Reporter
from edge_agent.runtime.running_site import RunningSite
from edge_agent.state import checkpoint
from edge_agent.state.checkpoint_file import CheckpointWriter
from edge_agent.uplink.messages import Event, Numbered

_RETRY_S = 2.0
# A restart from an older checkpoint would tell of these again, or count a lab result twice.
_KEPT_AT_ONCE = ("alarm", "alarm_cleared", "state", "lab_result")


class Checkpoints:
    def __init__(self, path: Path, site: RunningSite, reporter: Reporter) -> None:
        self._path, self._site, self._reporter = path, site, reporter
        self._writer = CheckpointWriter(path)
        self.problem = ""
        self._periodic_at = -math.inf  # by the site's clock
        self._tried_at = -math.inf  # by the monotonic clock

    def after_cycle(self, now: float, messages: Sequence[Numbered]) -> None:
        if abs(now - self._periodic_at) >= self._site.prepared.gateway.checkpoint_period:
            self._periodic_at = now
            self.save()
            give_back_memory()
        elif any(isinstance(sent, Event) and sent.kind in _KEPT_AT_ONCE for sent in messages):
            self.save()

    def retry(self) -> None:
        if self.problem and time.monotonic() - self._tried_at >= _RETRY_S:
            self.save()

    def save(self, *, whole: bool = False) -> bool:
        """Says whether it could. A `whole` one is a single file, as the installer copies it."""
        before = self.problem
        try:
            self._writer.write(checkpoint.encode(self._site.capture()), whole=whole)
        except OSError as error:
            self.problem = f"the checkpoint cannot be written ({error.strerror})"
            if not before:
                self._reporter.tell("storage_failed", self.problem)
        else:
            self.problem = ""
            if before:
                self._reporter.tell("storage_restored", "the checkpoint is being written again")
            if self._site.receiver:
                self._site.receiver.checkpointed()
        self._tried_at = time.monotonic()
        return not self.problem
