"""Sends all the notices that have gathered as one e-mail, to each recipient at least once.

A notice waits for all recipients together. If the server takes some and defers others, it goes on
waiting for each of those alone, so that nobody misses it and nobody else gets it twice.
"""

import hashlib
import logging
import os
import smtplib
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from email.message import EmailMessage
from email.utils import formatdate
from functools import partial
from typing import Any

import msgspec
import sqlalchemy as sql

from tools.fleet.db.alarm_log import Notice
from tools.fleet.db.counters import count
from tools.fleet.db.database import Database
from tools.fleet.db.schema import notices
from tools.fleet.notify import smtp
from tools.fleet.notify.mail_text import compose
from tools.fleet.repeating import Repeating

log = logging.getLogger(__name__)

_LEASE_S, _LONGEST_RETRY_S = 90.0, 60.0
_MOST_NOTICES = 100_000  # in one e-mail
_TOO_LARGE = 552
_MAIL, _EVERYONE = notices.c.channel == "mail", ""


class Mailer:
    def __init__(self, database: Database, settings: smtp.MailSettings) -> None:
        self._database, self._settings = database, settings
        self._most_notices = _MOST_NOTICES
        self._problems: dict[str, str] = {}  # by recipient, or `_EVERYONE`
        self._unsettled: tuple[Sequence[Any], dict[str, int] | None] | None = None

    @property
    def problem(self) -> str | None:
        return "; ".join(self._problems.copy().values()) or None

    def send_due(self) -> bool:
        self._settle()  # if the database failed after the last e-mail had gone
        for recipient in self._due(time.time()):
            if rows := self._claim(recipient):
                with closing(Repeating(partial(self._renew, rows), _LEASE_S / 3)):
                    self._unsettled = rows, self._send(rows, recipient)
                self._settle()
        return False

    def _due(self, now: float) -> list[str]:
        """A queue is not due while another process has some of it in hand."""
        ends = sql.func.min(notices.c.made_at), sql.func.max(notices.c.due_at)
        query = sql.select(notices.c.recipient, *ends).where(_MAIL).group_by(notices.c.recipient)
        with self._database.reading() as connection:
            return [
                recipient
                for recipient, oldest_at, due_at in connection.execute(query)
                if now >= max(oldest_at + self._settings.gather_s, due_at)
            ]

    def _claim(self, recipient: str) -> Sequence[Any]:
        now, first = time.time(), sql.select(notices.c.id).order_by(notices.c.id)
        first = first.where(_MAIL, notices.c.recipient == recipient).limit(self._most_notices)
        claim = notices.update().where(notices.c.id.in_(first), notices.c.due_at <= now)
        claim = claim.values(due_at=now + _LEASE_S, holder=os.urandom(8).hex())
        with self._database.writing() as connection:
            return sorted(connection.execute(claim.returning(notices)), key=lambda row: row.id)

    def _renew(self, rows: Sequence[Any]) -> bool:
        """The lease must outlast a slow server, but not by much a process that has died."""
        held = notices.update().where(notices.c.holder == rows[0].holder)
        with self._database.writing() as connection:
            connection.execute(held.values(due_at=time.time() + _LEASE_S))
        return False

    def _send(self, rows: Sequence[Any], recipient: str) -> dict[str, int] | None:
        """The code of each recipient that was not taken, or None if it must all be tried again."""
        settings = self._settings
        addresses = [
            address for address in settings.recipients if recipient in (_EVERYONE, address)
        ]
        if not addresses:  # it has been taken out of --mail-to
            return {}
        try:
            refused = smtp.deliver(settings, self._message(rows), addresses)
        except (OSError, ValueError) as error:  # smtplib's own are OSErrors
            if isinstance(error, smtplib.SMTPResponseException) and error.smtp_code == _TOO_LARGE:
                self._most_notices = max(len(rows) // 2, 1)
            self._fail(smtp.cause_in_words(error))
            return None
        if recipient == _EVERYONE and refused.keys() == set(addresses):
            self._fail(f"it refuses every address of --mail-to ({min(refused.values())})")
            return None
        if len(rows) < self._most_notices:
            self._most_notices = _MOST_NOTICES
        self._problems.pop(_EVERYONE, None)
        for address in addresses:
            if (code := refused.get(address)) is None:
                self._problems.pop(address, None)
            elif smtp.is_permanent(code):
                self._report(address, f"the mail server refuses {address} ({code})")
            else:
                self._report(address, f"e-mail to {address} waits, as the server answers {code}")
        return refused

    def _settle(self) -> None:
        if not self._unsettled:
            return
        rows, refused = self._unsettled
        held = notices.c.holder == rows[0].holder
        retry = {"due_at": time.time() + min(self._settings.gather_s, _LONGEST_RETRY_S)}
        with self._database.writing() as connection:
            if refused is None:
                connection.execute(notices.update().where(held).values(retry | {"holder": None}))
            else:
                connection.execute(notices.delete().where(held))
                same = ("channel", "gateway", "alarm", "body", "made_at")
                if again := [
                    {name: getattr(row, name) for name in same} | retry | {"recipient": address}
                    for address, code in refused.items()
                    if not smtp.is_permanent(code)
                    for row in rows
                ]:
                    connection.execute(notices.insert(), again)
            failed = refused is None or rows[0].recipient in refused
            count(connection, Counter(["mail_failed" if failed else "mail_sent"]))
        self._unsettled = None

    def _fail(self, cause: str) -> None:
        host = self._settings.host
        self._report(_EVERYONE, f"alarms wait, as e-mail cannot be sent through {host}: {cause}")

    def _report(self, recipient: str, problem: str) -> None:
        if problem != self._problems.get(recipient):
            log.warning("%s", problem)
        self._problems[recipient] = problem

    def _message(self, rows: Sequence[Any]) -> EmailMessage:
        settings, message = self._settings, EmailMessage()
        told = [msgspec.json.decode(row.body, type=Notice) for row in rows]
        subject, body = compose(told, settings.pages_url)
        message["Subject"] = subject.replace("=?", "= ?")  # which would be read as an encoding
        message["From"], message["To"] = settings.sender, ", ".join(settings.recipients)
        message["Date"] = formatdate()
        # The same for a second try, so that a mailbox can tell a repeat.
        content = f"{self._database.identity} {rows[0].made_at} {body}".encode()
        mark, domain = hashlib.sha256(content).hexdigest()[:32], settings.sender.rpartition("@")[2]
        message["Message-ID"] = f"<{mark}@{domain}>"
        message["Auto-Submitted"] = "auto-generated"
        message.set_content(body, cte="quoted-printable")
        return message
