"""The agent against a mosquitto that wants certificates, passwords and the right topics."""

import os
import subprocess

import pytest

from tests.support.agent import Tank, tank_site
from tests.support.broker import Mosquitto, make_pki
from tests.support.system import program

SECRET = "tr0ub4dor-horse"


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    return make_pki(tmp_path_factory.mktemp("pki"))


@pytest.fixture
def tls_broker(own, pki):
    files = f"cafile {pki}/ca.crt\ncertfile {pki}/broker.crt\nkeyfile {pki}/broker.key"
    return own(Mosquitto(f"{files}\nrequire_certificate true\nallow_anonymous true"))


def certificates(pki, ca="ca", client="gateway"):
    mine = f'cert_file = "{pki}/{client}.crt"\nkey_file = "{pki}/{client}.key"'
    return f'{mine}\nca_file = "{pki}/{ca}.crt"' if ca else mine


def loses_nothing_once_mended(agent, heard, mend):
    made = agent.status(lambda s: s["outbox"]["depth"] >= 5 and s["problems"])["outbox"]["seq"]
    assert not heard.of("summary")
    mend()
    assert heard.has_all_up_to(made + 5)
    agent.status(lambda s: not s["problems"])
    assert "Traceback" not in agent.output


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"ca": "other"}, "is not trusted"),
        ({"ca": None}, "is not trusted"),
        ({"client": "other"}, "certificate"),
    ],
)
def test_a_wrong_certificate_is_said_plainly_and_the_right_ones_lose_nothing(
    tls_broker, pki, own, start_agent, tmp_path, wrong, message
):
    heard, url = tls_broker.subscribe(), f"mqtts://127.0.0.1:{tls_broker.guarded_port}"
    port = own(Tank()).port
    agent = start_agent(tank_site(tmp_path, port, url, certificates(pki, **wrong)))
    agent.says(message)

    def mend():
        tank_site(tmp_path, port, url, certificates(pki))
        agent.process.send_signal(1)

    loses_nothing_once_mended(agent, heard, mend)


def test_the_brokers_name_is_verified_too(tls_broker, pki, own, start_agent, tmp_path):
    url = f"mqtts://localhost:{tls_broker.guarded_port}"
    start_agent(tank_site(tmp_path, own(Tank()).port, url, certificates(pki))).says("mismatch")


@pytest.fixture
def password_broker(own, tmp_path):
    users = tmp_path / "users"
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", users, "gw", SECRET], check=True)
    (tmp_path / "acl").write_text("user gw\ntopic readwrite plantwatch/#\n")
    return own(Mosquitto(f"password_file {users}\nacl_file {tmp_path}/acl"))


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_wrong_password_is_said_plainly_loses_nothing_and_reaches_no_log(
    password_broker, own, start_agent, tmp_path, protocol
):
    heard, url = password_broker.subscribe(), f"mqtt://127.0.0.1:{password_broker.guarded_port}"
    (secret := tmp_path / "secret").write_text(f"not-{SECRET}\n")
    keys = f'username = "gw"\npassword_file = "secret"\nprotocol = "{protocol}"'
    agent = start_agent(tank_site(tmp_path, own(Tank()).port, url, keys))
    agent.says("refused the connection (not authorized); check user and password")
    loses_nothing_once_mended(agent, heard, lambda: secret.write_text(f"{SECRET}\r\n"))
    assert SECRET not in agent.output
    assert not any(SECRET.encode() in each.payload for each in heard.heard)


def test_a_denied_topic_keeps_its_messages_says_why_and_holds_up_no_other(
    password_broker, own, start_agent, tmp_path
):
    heard, url = password_broker.subscribe(), f"mqtt://127.0.0.1:{password_broker.guarded_port}"
    acl, allowed = tmp_path / "acl", "user gw\ntopic readwrite plantwatch/#\n"
    acl.write_text(f"{allowed}topic deny plantwatch/v1/works/gw/summary/#\n")
    password_broker.server.process.send_signal(1)
    password_broker.server.says("Reloading config")
    tank, keys = own(Tank()), 'username = "gw"\npassword_env = "BROKER_SECRET"\nkeepalive = 2'
    site = tank_site(tmp_path, tank.port, url, keys)
    agent = start_agent(site, env=os.environ | {"BROKER_SECRET": SECRET})
    agent.says("the broker denies plantwatch/v1/works/gw/summary/tank (not authorized)")
    tank.offsets["a"] = 9
    assert heard.event("alarm")["source"] == "a"

    def mend():
        acl.write_text(allowed)
        password_broker.server.process.send_signal(1)

    loses_nothing_once_mended(agent, heard, mend)
