"""A job that the monitor does in the background, again and again."""

import logging
import threading
from collections.abc import Callable

import sqlalchemy as sql

from tools.fleet.db.database import cause_of

log = logging.getLogger(__name__)

_STOP_S, _RETRY_S = 5.0, 10.0


class Repeating:
    """Calls `work` on a thread: at once, and again after `period`, or `rest` if it has more."""

    def __init__(self, work: Callable[[], bool], period: float, rest: float = 0.0) -> None:
        self._work, self._period, self._rest = work, period, rest
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(_STOP_S)

    def _run(self) -> None:
        wait = 0.0
        while not self._stopping.wait(wait):
            try:
                wait = self._rest if self._work() else self._period
            except sql.exc.SQLAlchemyError as error:
                log.warning("upkeep failed: %s", cause_of(error))
                wait = max(self._period, _RETRY_S)
            except Exception:  # the work must outlive it
                log.exception("upkeep failed")
                wait = max(self._period, _RETRY_S)
