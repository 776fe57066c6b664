"""Hands one e-mail to a server, as RFC 5321 has a client do it."""

import smtplib
import ssl
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from email.message import EmailMessage

from tools.fleet.access.guard import is_loopback

# RFC 5321, 4.5.3.2 allows a server 5 minutes for a reply, and 10 after the end of the text. A
# client that gives up sooner sends a second time what the server has already taken.
_REPLY_S, _QUIT_S = 600.0, 5.0
_TOO_MANY_RECIPIENTS = 552  # to be taken as 452, by 4.5.3.1.10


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


def deliver(
    settings: MailSettings, message: EmailMessage, recipients: Sequence[str]
) -> dict[str, int]:
    """Returns the code of each recipient that was not taken. Raises OSError or ValueError."""
    with closing(_connect(settings)) as server:
        server.ehlo_or_helo_if_needed()
        if not settings.tls_at_once and server.has_extn("starttls"):
            server.starttls(context=settings.tls)
        if settings.username:
            if not isinstance(server.sock, ssl.SSLSocket) and not is_loopback(settings.host):
                raise ValueError("it offers no TLS, and the password is not sent without")
            server.login(settings.username, settings.password)
        try:
            refused = server.send_message(message, settings.sender, recipients)
        except smtplib.SMTPRecipientsRefused as error:  # after a 421, the rest were not asked
            refused = dict.fromkeys(recipients, (421, b"")) | error.recipients
        with suppress(OSError):
            if server.sock:
                server.sock.settimeout(_QUIT_S)
            server.quit()
    return {address: code for address, (code, _) in refused.items()}


def is_permanent(code: int) -> bool:
    """Of the reply to a recipient."""
    return code >= 500 and code != _TOO_MANY_RECIPIENTS


def _connect(settings: MailSettings) -> smtplib.SMTP:
    address = settings.host, settings.port
    if settings.tls_at_once:
        return smtplib.SMTP_SSL(*address, timeout=_REPLY_S, context=settings.tls)
    return smtplib.SMTP(*address, timeout=_REPLY_S)


def cause_in_words(error: Exception) -> str:
    match error:
        case ssl.SSLCertVerificationError():
            return f"its certificate is not trusted ({error.verify_message}); see --smtp-ca-file"
        case smtplib.SMTPAuthenticationError():
            return "it refuses the user or the password"
        case smtplib.SMTPResponseException():
            said = error.smtp_error
            said = said.decode(errors="replace") if isinstance(said, bytes) else said
            return f"it answers {error.smtp_code} {said!r:.200}"
        case UnicodeError():
            return "the user and the password must be ASCII"
    return getattr(error, "strerror", None) or str(error)
