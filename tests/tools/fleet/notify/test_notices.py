"""The webhook and e-mail, with real servers on loopback."""

import http.server
import json
import ssl
import threading
import time

import pytest
from aiosmtpd.smtp import AuthResult

from tests.support.fleet import Fleet, Publisher, ask, certificate, event, status, summary
from tests.support.fleet_store import put, told
from tests.support.mail_server import MailServer
from tests.support.system import until
from tools.fleet.db.database import Database
from tools.fleet.notify import smtp
from tools.fleet.notify.mail import Mailer
from tools.fleet.notify.webhook import Webhook
from tools.fleet.web.app import application
from tools.fleet.web.server import Server
from tools.fleet.workers import Work, Workers


class Hook(http.server.HTTPServer):
    """It fails for the gateway `poison`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            self.server.calls.append((body["gateway"], body["source"]))
            self.send_response(500 if body["gateway"] == "poison" else 204)
            self.end_headers()

    def __init__(self):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.calls, self.url = [], f"http://127.0.0.1:{self.server_port}/"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


@pytest.fixture
def database(own, database_url):
    return own(Database(database_url))


def server_tls(folder):
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(*certificate(folder))
    return context


def test_gateways_take_turns_at_the_webhook_and_one_that_fails_holds_up_no_other(database, own):
    hook, many = own(Hook()), [f"t{n}" for n in range(1000)]
    put(database, status(1, ["p", "q"], "s/poison"), status(1, many, "s/noisy"))
    webhook = Webhook(database, hook.url)
    assert all(webhook.send_next() for _ in range(3))
    put(database, status(1, ["x"], "s/other"))
    assert all(webhook.send_next() for _ in range(5))
    assert ("other", "x") in hook.calls and ("poison", "q") not in hook.calls
    noisy = [source for gateway, source in hook.calls if gateway == "noisy"]
    assert noisy == many[: len(noisy)]


def test_a_failing_webhook_has_a_banner(own, tmp_path):
    put(database := own(Database(str(tmp_path / "f"))), status(1, ["p"], "s/poison"))
    workers = own(Workers(database, Work(broker=None, webhook=own(Hook()).url)))
    server = own(Server(application(database, None, workers), "127.0.0.1", 0))
    workers.start()
    until(lambda: "the webhook answers 500, and its calls wait" in ask(server.url)[1])


def test_a_flood_is_one_e_mail_in_which_every_gateway_shows(broker, own, tmp_path):
    def check(server, session, envelope, mechanism, given):
        return AuthResult(success=given == (b"fleet", b"a secret"), handled=False)

    guarded = {"require_starttls": True, "auth_required": True, "authenticator": check}
    server = own(MailServer(tls_context=server_tls(tmp_path), **guarded))
    (password := tmp_path / "password").write_text("a secret\r\n")
    flags = ["--smtp", f"smtp://127.0.0.1:{server.port}", "--smtp-ca-file", tmp_path / "cert.pem"]
    flags += ["--smtp-username", "fleet", "--smtp-password-file", password, "--mail-wait", 4]
    flags += ["--mail-to", "a@works.invalid, b@works.invalid", "--mail-link", "https://f.invalid/"]
    fleet = own(Fleet(tmp_path, "--mqtt", broker.url, "--db", tmp_path / "f", *flags))
    chatter = [summary(n, 1.0, ["y"] * (n % 2), "s/chatty") for n in range(1, 7)]
    flood = status(1, [f"t{n}" for n in range(500)], "s/noisy")
    own(Publisher(broker.port)).send([flood, *chatter, status(1, ["pH é"], "s/other")])
    until(lambda: 'mail_total{outcome="sent"} 1.0' in fleet.get("/metrics"))
    ((recipients, letter),) = server.letters
    assert recipients == ["a@works.invalid", "b@works.invalid"]
    assert letter["Subject"] == "[plantwatch] 502 alarms on 3 gateways"
    for part in (
        "and 490 more",
        "came and went, 3 times: a, y (bias)",
        "ALARM: a, pH é (bias) at 1970-01-01 00:01:00 UTC",
        "https://f.invalid/gateway?site=s&gateway=other",
    ):
        assert part in letter.get_content()
    assert "a secret" not in fleet.output


def test_alarms_wait_for_others_and_for_a_busy_mail_server(database, own):
    server = own(MailServer())
    put(database, event(1, "alarm", "x\r\nBcc: c@d.invalid"), channels=["mail"], now=time.time())
    Mailer(database, server.settings(gather_s=600.0)).send_due()
    server.busy, mailer = True, Mailer(database, server.settings())
    mailer.send_due()
    assert "451" in mailer.problem and not server.letters
    server.busy = False
    mailer.send_due()
    ((_, letter),) = server.letters
    assert letter["Subject"] == "[plantwatch] s/g: a, x  Bcc: c@d.invalid (bias)"
    assert letter["Bcc"] is None and mailer.problem is None and told(database) == []


def test_nothing_goes_to_a_server_that_is_not_trusted(own, tmp_path, monkeypatch):
    database = own(Database(str(tmp_path / "f")))
    put(database, event(1, "alarm", "x"), channels=["mail"])
    secure, plain = own(MailServer(ssl_context=server_tls(tmp_path))), own(MailServer())
    monkeypatch.setattr(smtp, "is_loopback", lambda _: False)
    for unsafe, said in (
        (secure.settings(tls_at_once=True), "certificate is not trusted"),
        (plain.settings(username="u", password="p"), "offers no TLS"),
    ):
        (mailer := Mailer(database, unsafe)).send_due()
        assert said in mailer.problem
    trusting = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    Mailer(database, secure.settings(tls_at_once=True, tls=trusting)).send_due()
    assert (len(secure.letters), len(plain.letters)) == (1, 0)
