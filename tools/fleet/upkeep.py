"""What the monitor does in the background, and the forgetting of old history."""

import logging
import threading
from collections.abc import Callable

import sqlalchemy as sql

from tools.fleet.schema import (
    Database,
    alarms,
    assets,
    cause_of,
    events,
    gateways,
    notices,
    shelves,
    summaries,
)

log = logging.getLogger(__name__)

_CHUNK, _STOP_S, _RETRY_S = 5000, 5.0, 10.0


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


def forget_before(database: Database, moment: float) -> bool:
    """One short transaction of it, by the monitor's clock. Returns whether there is more to do."""
    with database.writing() as connection:
        for table in (summaries, events):
            old = sql.select(*table.primary_key).where(table.c.received_at < moment).limit(_CHUNK)
            gone = connection.execute(table.delete().where(sql.tuple_(*table.primary_key).in_(old)))
            if gone.rowcount:
                return True
        connection.execute(alarms.delete().where(~alarms.c.standing, alarms.c.changed_at < moment))
        connection.execute(notices.delete().where(notices.c.made_at < moment))
        own = summaries.c.gateway == assets.c.gateway, summaries.c.asset == assets.c.name
        alarmed = alarms.c.gateway == assets.c.gateway, alarms.c.asset == assets.c.name
        connection.execute(
            assets.delete().where(~sql.exists().where(*own), ~sql.exists().where(*alarmed))
        )
        # A gateway that was stopped on purpose has been retired. One that was lost stays in sight.
        retired = gateways.c.state == "stopped", gateways.c.heard_at < moment
        for table in (alarms, assets, shelves):
            connection.execute(
                table.delete().where(table.c.gateway.in_(sql.select(gateways.c.id).where(*retired)))
            )
        connection.execute(gateways.delete().where(*retired))
    return False
