"""All that one process does besides serving pages, each on a thread of its own."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass

from edge_agent.site.mqtt import Broker
from tools.fleet.acting import alarms, dispatch
from tools.fleet.db.alarm_log import Channel
from tools.fleet.db.database import Database
from tools.fleet.db.record import COMMAND_EXPIRY_S
from tools.fleet.db.retention import forget_before
from tools.fleet.ingest.subscriber import Subscriber
from tools.fleet.notify.mail import Mailer
from tools.fleet.notify.smtp import MailSettings
from tools.fleet.notify.webhook import Webhook
from tools.fleet.repeating import Repeating


@dataclass(frozen=True, kw_only=True)
class Work:
    broker: Broker | None
    share: str | None = None
    keep_days: float = 90.0
    webhook: str | None = None
    mail: MailSettings | None = None
    commands: bool = False
    command_expiry_s: float = COMMAND_EXPIRY_S


class Workers:
    def __init__(self, database: Database, work: Work) -> None:
        self.work, self._database, self._running = work, database, ExitStack()
        self._webhook = Webhook(database, work.webhook) if work.webhook else None
        self._mailer = Mailer(database, work.mail) if work.mail else None
        self._ingest: Subscriber | None = None

    @property
    def storing_problem(self) -> str | None:
        """Why this process is not storing, if it should be and is not."""
        return self._ingest.problem if self._ingest else None

    @property
    def notifying_problems(self) -> list[str]:
        return [
            sender.problem for sender in (self._mailer, self._webhook) if sender and sender.problem
        ]

    def start(self) -> None:
        database, work, channels = self._database, self.work, list[Channel]()
        if self._webhook:
            channels.append("webhook")
            self._repeat(self._webhook.send_next, 0.5)
        if self._mailer:
            channels.append("mail")
            self._repeat(self._mailer.send_due, 1.0)
        if work.commands:
            self._repeat(lambda: dispatch.expire(database, time.time()), 2.0)
        if broker := work.broker:
            self._ingest = Subscriber(database, broker, work.share, channels)
            self._running.callback(self._ingest.close)
            kept_s = 86400 * work.keep_days
            self._repeat(lambda: forget_before(database, time.time() - kept_s), 600.0, rest=0.05)
            self._repeat(lambda: alarms.bring_back(database, time.time(), channels), 1.0)
            if work.commands:
                self._repeat(
                    lambda: dispatch.send_next(database, broker, work.command_expiry_s), 0.5
                )

    def close(self) -> None:
        self._running.close()

    def _repeat(self, job: Callable[[], bool], period: float, rest: float = 0.0) -> None:
        self._running.enter_context(closing(Repeating(job, period, rest)))
