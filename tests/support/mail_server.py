"""A real SMTP server on loopback."""

import dataclasses
import email
import email.policy
import ssl

from aiosmtpd.controller import Controller

from hil.broker import free_port
from tools.fleet.notify.smtp import MailSettings


class MailServer:
    """While `busy` it defers every letter. `refusing` has its reply to some recipients."""

    def __init__(self, **options):
        self.letters, self.port, self.busy, self.refusing = [], free_port(), False, {}
        self._server = Controller(self, "127.0.0.1", self.port, ready_timeout=30, **options)
        self._server.start()

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.refusing:
            return self.refusing[address]
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        if self.busy:
            return "451 try later"
        letter = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.letters.append((envelope.rcpt_tos, letter))
        return "250 taken"

    def settings(self, **changes):
        """For a `Mailer` that sends to it at once."""
        plain = MailSettings(
            host="127.0.0.1",
            port=self.port,
            tls_at_once=False,
            tls=ssl.create_default_context(),
            username=None,
            password="",
            sender="fleet@works.invalid",
            recipients=["shift@works.invalid"],
            gather_s=0.0,
            pages_url=None,
        )
        return dataclasses.replace(plain, **changes)

    def close(self):
        self._server.stop()
