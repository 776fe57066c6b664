"""Against asyncua's own server, and against node-opcua, which shares no code with our client."""

import os
import subprocess
import sys
from collections import ChainMap

import pytest

from edge_agent.field.opcua.device import OpcUaSource
from edge_agent.site.sources import OpcUaDevice, OpcUaTag
from hil.broker import free_port
from tests.support.system import ROOT, Background, plantwatch, program, until

FLOW = {"flow": OpcUaTag(node="ns=2;s=flow")}
SECURE = {"cert_file": "gateway.pem", "key_file": "gateway.key", "server_cert_file": "server.der"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("opcua")
    for name in ("server", "gateway", "stranger"):
        uses = "digitalSignature,nonRepudiation,keyEncipherment,dataEncipherment,keyCertSign"
        for command in (
            f"req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem"
            f" -addext subjectAltName=URI:urn:test:{name},IP:127.0.0.1 -addext keyUsage={uses}"
            " -addext extendedKeyUsage=clientAuth,serverAuth",
            f"x509 -in {name}.pem -outform der -out {name}.der",
        ):
            command = [program("openssl"), *command.split()]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
    (folder / "right").write_text("sesame\n")
    (folder / "wrong").write_text("barley\n")
    return folder


class Server:
    def __init__(self, command, folder):
        self._port, self._command, self._folder = free_port(), command, folder
        self.url = f"opc.tcp://127.0.0.1:{self._port}"
        self.start()

    def start(self):
        self.process = Background([*self._command, self._port, self._folder], self._folder / "log")
        until(lambda: "ready" in self.process.output, 180, lambda: self.process.output)


@pytest.fixture(scope="module", params=["asyncua", "node-opcua"])
def server(request, folder):
    command = [sys.executable, "-P", ROOT / "tests/support/opcua_server.py"]
    if request.param == "node-opcua":
        command = [program("node"), ROOT / "tests/support/opcua_server.js"]
        finding = [command[0], "-e", "require.resolve('node-opcua')"]
        if subprocess.run(finding, cwd=command[1].parent, capture_output=True).returncode:
            reason = "needs node-opcua; run npm install in tests/support"
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    server = Server(command, folder)
    yield server
    server.process.close()


@pytest.fixture
def connect(own, server, folder):
    def connect(tags=FLOW, **keys):
        keys = keys or {"security": "none"}
        source = own(
            OpcUaSource(OpcUaDevice(url=server.url, tags=tags, timeout=30, **keys), folder)
        )
        return lambda: dict(ChainMap(*source.poll(0))), source.health

    return connect


def test_only_a_good_status_is_good_and_reads_keep_to_the_servers_limit(connect):
    names = ("flow", "bad", "unsure", "forced", "running", "name", "drawn", "profile", "absent")
    tags = {name: OpcUaTag(node=f"ns=2;s={name}") for name in names}
    tags["second"] = OpcUaTag(node="nsu=urn:test:plant;s=profile", index=1, scale=10)
    tags["elsewhere"] = OpcUaTag(node="nsu=urn:other;s=flow")
    poll, health = connect(tags)
    for _ in range(3):  # a steady value keeps its old timestamp, and is new at every poll
        found = poll()
        good = {"flow": 12.5, "forced": 7, "running": 1, "drawn": 1_700_000_000, "second": 20}
        assert {name: each.value for name, each in found.items() if each.new} == good
    assert {name: each.quality for name, each in found.items() if name not in good} == {
        "bad": "bad",
        "unsure": "uncertain",
        "name": "bad_reply",
        "profile": "bad_reply",
        "absent": "refused",
        "elsewhere": "refused",
    }
    assert health.problem.startswith(
        "does not give absent, bad, elsewhere, name, profile and 1 more"
    )


@pytest.mark.parametrize("security", ["sign", "encrypt"])
def test_a_pinned_server_is_read_with_a_password(connect, security):
    poll, health = connect(**SECURE, security=security, username="reader", password_file="right")
    assert poll()["flow"].value == 12.5, health.status()


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"server_cert_file": "stranger.pem"}, "is not the one pinned in server_cert_file"),
        ({"cert_file": "stranger.der", "key_file": "stranger.key"}, "to trust our certificate"),
        ({"username": "reader", "password_file": "wrong"}, "check username and password"),
        ({"policy": "Aes256Sha256RsaPss"}, 'but security = "none"; security = "'),
        ({"key_file": "stranger.key"}, "key_file is not the key of cert_file"),
    ],
)
def test_a_way_in_that_fails_gives_no_value_and_names_its_cause(connect, keys, said):
    poll, health = connect(**SECURE | keys)
    assert poll()["flow"].quality == "no_reply"
    assert said in health.status().last_error
    assert "barley" not in health.status().last_error


def test_a_restart_of_the_server_is_survived(connect, server):
    poll, health = connect(**SECURE)
    assert poll()["flow"].new
    server.process.close()
    assert [poll()["flow"].quality for _ in range(3)] == ["no_reply"] * 3
    assert "Connection refused" in health.problem
    server.start()
    assert poll()["flow"].value == 12.5
    assert health.up and not health.problem


def test_probe_browses_and_saves_a_pin_that_check_then_reads_with(server, folder, tmp_path):
    said = plantwatch("probe", server.url, "--near", 12.4, "--timeout", 30)
    assert 'node = "ns=2;s=flow"' in said and "forced" not in said
    plantwatch("probe", server.url, "--save-certificate", tmp_path / "pin", "--timeout", 30)
    (site := tmp_path / "site.toml").write_text(
        f'[devices.dcs]\nurl = "{server.url}"\nserver_cert_file = "pin"\ntimeout = 30\n'
        f'cert_file = "{folder}/gateway.pem"\nkey_file = "{folder}/gateway.key"\n'
        'tags.flow = { node = "ns=2;s=flow" }\n'
    )
    assert "12.5" in plantwatch("check", site, "--live")
