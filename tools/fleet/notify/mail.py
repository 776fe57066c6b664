"""Sends all the notices that have gathered as one e-mail, at least once."""

import logging
import smtplib
import ssl
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from typing import Any

import msgspec
import sqlalchemy as sql

from tools.fleet.access.guard import is_loopback
from tools.fleet.db.alarm_log import Notice
from tools.fleet.db.counters import count
from tools.fleet.db.database import Database
from tools.fleet.db.schema import notices
from tools.fleet.notify.mail_text import compose

log = logging.getLogger(__name__)

_TIMEOUT_S, _LEASE_S, _LONGEST_RETRY_S = 20.0, 180.0, 60.0
_MOST_NOTICES = 100_000  # in one e-mail


@dataclass(frozen=True, kw_only=True)
class MailSettings:
    host: str
    port: int
    tls_at_once: bool  # else STARTTLS, if the server offers it
    tls: ssl.SSLContext
    username: str | None
    password: str = field(repr=False)
    sender: str
    recipients: Sequence[str]
    gather_s: float  # from the first notice to its e-mail
    pages_url: str | None


class Mailer:
    def __init__(self, database: Database, settings: MailSettings) -> None:
        self._database, self._settings = database, settings
        self.problem: str | None = None

    def send_due(self) -> bool:
        if not (rows := self._claim(time.time())):
            return False
        told = [msgspec.json.decode(row.body, type=Notice) for row in rows]
        try:
            self._deliver(self._message(told))
            problem = None
        except (OSError, ValueError) as error:  # smtplib's own are OSErrors
            problem = f"e-mail cannot be sent through {self._settings.host}: {_cause(error)}"
        if problem and problem != self.problem:
            log.warning("%s; the alarms wait", problem)
        self.problem = problem
        own = notices.c.channel == "mail", notices.c.due_at == rows[0].due_at
        with self._database.writing() as connection:
            if problem:
                retry_at = time.time() + min(self._settings.gather_s, _LONGEST_RETRY_S)
                connection.execute(notices.update().where(*own).values(due_at=retry_at))
            else:
                connection.execute(notices.delete().where(*own))
            count(self._database, connection, Counter(["mail_failed" if problem else "mail_sent"]))
        return False

    def _claim(self, now: float) -> Sequence[Any]:
        """All that wait, unless another process has some in hand. The lease marks them as ours."""
        waiting = notices.c.channel == "mail"
        ends = sql.select(sql.func.min(notices.c.made_at), sql.func.max(notices.c.due_at))
        with self._database.reading() as connection:
            oldest_at, due_at = connection.execute(ends.where(waiting)).one()
        if oldest_at is None or now < max(oldest_at + self._settings.gather_s, due_at):
            return []
        first = sql.select(notices.c.id).where(waiting).order_by(notices.c.id).limit(_MOST_NOTICES)
        claim = notices.update().where(notices.c.id.in_(first), notices.c.due_at <= now)
        with self._database.writing() as connection:
            rows = connection.execute(claim.values(due_at=now + _LEASE_S).returning(notices))
            return sorted(rows, key=lambda row: row.id)

    def _message(self, told: Sequence[Notice]) -> EmailMessage:
        settings, message = self._settings, EmailMessage()
        subject, body = compose(told, settings.pages_url)
        message["Subject"] = subject.replace("=?", "= ?")  # which would be read as an encoding
        message["From"], message["To"] = settings.sender, ", ".join(settings.recipients)
        message["Date"] = formatdate()
        message["Message-ID"] = make_msgid(domain=settings.sender.rpartition("@")[2])
        message["Auto-Submitted"] = "auto-generated"
        message.set_content(body, cte="quoted-printable")
        return message

    def _deliver(self, message: EmailMessage) -> None:
        settings = self._settings
        with closing(self._connect()) as server:
            server.ehlo_or_helo_if_needed()
            if not settings.tls_at_once and server.has_extn("starttls"):
                server.starttls(context=settings.tls)
            if settings.username:
                if not isinstance(server.sock, ssl.SSLSocket) and not is_loopback(settings.host):
                    raise ValueError("it offers no TLS, and the password is not sent without")
                server.login(settings.username, settings.password)
            for address, (code, _) in server.send_message(message).items():
                log.warning(
                    "the mail server refuses %s (%d); the others were sent it", address, code
                )
            with suppress(OSError):
                server.quit()

    def _connect(self) -> smtplib.SMTP:
        settings = self._settings
        address = settings.host, settings.port
        if settings.tls_at_once:
            return smtplib.SMTP_SSL(*address, timeout=_TIMEOUT_S, context=settings.tls)
        return smtplib.SMTP(*address, timeout=_TIMEOUT_S)


def _cause(error: Exception) -> str:
    match error:
        case ssl.SSLCertVerificationError():
            return f"its certificate is not trusted ({error.verify_message}); see --smtp-ca-file"
        case smtplib.SMTPAuthenticationError():
            return "it refuses the user or the password"
        case smtplib.SMTPRecipientsRefused():
            return "it refuses every address of --mail-to"
        case smtplib.SMTPResponseException():
            said = error.smtp_error
            said = said.decode(errors="replace") if isinstance(said, bytes) else said
            return f"it answers {error.smtp_code} {said!r:.200}"
        case UnicodeError():
            return "the user and the password must be ASCII"
    return getattr(error, "strerror", None) or str(error)
