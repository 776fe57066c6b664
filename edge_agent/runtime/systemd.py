"""Tells systemd when the agent is ready, and from then on that its cycle is alive."""

import math
import time

from edge_agent.common.host import notify_systemd

_READY_WITHIN_S = 30.0  # even with no cycle yet: a PLC's clock may keep us waiting for ever
_READY_UNTRIED_S = 5.0  # after a cycle that did not put every estimator to the test of values


class Systemd:
    """Not ready before the first cycle, so that the installer sees a release that fails in it."""

    def __init__(self) -> None:
        self._ready_by = time.monotonic() + _READY_WITHIN_S  # infinite once it has been said

    def cycled(self, *, whole: bool) -> None:
        """`whole` says that every asset stepped, on values."""
        if self._ready_by < math.inf:
            self._ready_by = min(self._ready_by, time.monotonic() + _READY_UNTRIED_S)
            if whole:
                self._say_ready()

    def alive(self) -> None:
        if self._ready_by == math.inf:
            notify_systemd("WATCHDOG=1")
        elif time.monotonic() > self._ready_by:
            self._say_ready()

    def stopping(self) -> None:
        notify_systemd("STOPPING=1")

    def _say_ready(self) -> None:
        self._ready_by = math.inf
        notify_systemd("READY=1")
