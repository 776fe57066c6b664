"""The flags for e-mail, and their checks."""

import argparse
import re
import ssl
from pathlib import Path
from urllib.parse import urlsplit

from edge_agent.common.errors import InputError
from edge_agent.common.text import read_text
from tools.common import flags
from tools.fleet.notify.smtp import MailSettings

_ADDRESS = re.compile(r"[\w.!#$%&'*+/=?^`{|}~-]+@[\w.-]+", re.ASCII)
_PORTS = {"smtp": 25, "smtps": 465}


def add_mail_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("e-mail").add_argument
    add("--smtp", metavar="URL", help="smtp://HOST:PORT, with STARTTLS if offered; or smtps://")
    add("--mail-to", type=flags.names, metavar="A,B", help="who is sent alarms")
    add("--mail-from", metavar="ADDRESS", help="else the first of --mail-to")
    add(
        "--mail-wait",
        type=flags.duration(0.1, 86400),
        default=60.0,
        metavar="DURATION",
        help="for more alarms to join the first (1min)",
    )
    add("--mail-link", metavar="URL", help="of the pages, as the readers reach them")
    add("--smtp-username", metavar="NAME")
    add("--smtp-password-file", type=Path, metavar="FILE")
    add("--smtp-ca-file", metavar="FILE", help="else the system's certificates are trusted")


def mail_settings(arguments: argparse.Namespace) -> MailSettings | None:
    given = (k for k, v in vars(arguments).items() if v and k.startswith(("smtp", "mail_")))
    if not set(given) - {"mail_wait"}:
        return None
    if not arguments.smtp or not arguments.mail_to:
        raise InputError("e-mail needs both --smtp and --mail-to")
    if bool(arguments.smtp_username) != bool(password_file := arguments.smtp_password_file):
        raise InputError("--smtp-username and --smtp-password-file go together")
    sender = arguments.mail_from or arguments.mail_to[0]
    for address in (*arguments.mail_to, sender):
        if not _ADDRESS.fullmatch(address):
            raise InputError(f"--mail-to, --mail-from: {address!r:.80} is not NAME@DOMAIN")
    try:
        tls = ssl.create_default_context(cafile=arguments.smtp_ca_file)
    except OSError as error:
        raise InputError(f"--smtp-ca-file cannot be used: {error.strerror}") from None
    scheme, host, port = _server(arguments.smtp)
    return MailSettings(
        host=host,
        port=port,
        tls_at_once=scheme == "smtps",
        tls=tls,
        username=arguments.smtp_username,
        password=read_text(password_file, most_mib=1).rstrip("\r\n") if password_file else "",
        sender=sender,
        recipients=arguments.mail_to,
        gather_s=arguments.mail_wait,
        pages_url=arguments.mail_link,
    )


def _server(url: str) -> tuple[str, str, int]:
    """The URL is never quoted back, since someone may have put a password in it."""
    try:
        parts = urlsplit(url)
        if parts.scheme in _PORTS and parts.hostname and "@" not in url:
            return parts.scheme, parts.hostname, parts.port or _PORTS[parts.scheme]
    except ValueError:
        pass
    raise InputError("--smtp: must be smtp://HOST:PORT or smtps://HOST:PORT, with no user in it")
