"""The sender against brokers with limits, rules and other ways in."""

import select
import socket
import ssl
import threading
from contextlib import suppress

import msgspec
import pytest

from edge_agent.common.errors import InputError
from edge_agent.site.file import load_site
from edge_agent.site.mqtt import Mqtt
from edge_agent.uplink.messages import (
    AlarmSummary,
    Event,
    SensorSummary,
    Status,
    Summary,
    ValueSummary,
    decode,
    encode,
)
from edge_agent.uplink.outbox import Outbox
from edge_agent.uplink.sender import Sender
from edge_agent.uplink.slim import slimmed
from tests.support.agent import Tank, tank_site
from tests.support.broker import Mosquitto, make_pki
from tests.support.fussy_broker import IGNORE, TAKE, FussyBroker
from tests.support.system import until

STATUS = Status(state="online", online=True, version="0", site_hash="")
EVENT = Event(time=0, kind="test", detail="")


def summary(sensors=0, values=1):
    return Summary(
        time=0,
        asset="a",
        unit="",
        steps=1,
        values={f"v{n}": ValueSummary(1, 1, 1, 1, 1) for n in range(values)},
        sensors={f"s{n}": SensorSummary("ok", "good", 1, 1, 1, 1, 0) for n in range(sensors)},
        alarms=[AlarmSummary("s0", "bias", "it reads high")],
        resets=0,
        repairs=0,
    )


@pytest.fixture
def send(own, tmp_path):
    senders = []

    def send(url, messages, **keys):
        outbox = own(Outbox(tmp_path / f"box{len(senders)}", 10**7))
        outbox.add(messages, "json", False)
        config = Mqtt(url=url, encoding="json", **keys)
        senders.append(Sender(config, tmp_path, "plantwatch/v1/s/g/", outbox, STATUS, None))
        return senders[-1], outbox

    yield send
    for sender in senders:
        sender.stop(lambda: STATUS, 0.1)


@pytest.fixture
def limited(own):
    def limited(settings):
        broker = own(Mosquitto(f"allow_anonymous true\n{settings}"))
        return broker.subscribe(), f"mqtt://127.0.0.1:{broker.guarded_port}"

    return limited


def says(sender, text):
    return until(lambda: text in " ".join(sender.problems), what=lambda: sender.problems)


@pytest.mark.parametrize("keys", [{}, {"protocol": "3.1.1", "max_packet_size": 700}])
def test_what_is_over_a_known_limit_is_slimmed_or_held_and_costs_no_connection(limited, send, keys):
    heard, url = limited("max_packet_size 700")
    sender, outbox = send(url, [summary(sensors=20), summary(values=30), summary()], **keys)
    until(lambda: heard.numbers() == [1, 3] and outbox.status().depth == 1)
    slim, whole = heard.of("summary")
    assert (slim["values"], slim["alarms"]) == (whole["values"], whole["alarms"])
    assert (slim["slimmed"], "slimmed" in whole) == (True, False)
    assert says(sender, "held back, as the broker takes packets of at most 700 bytes")
    assert says(sender, "go without their details")
    assert {each["state"] for each in heard.of("status")} == {"online"}


def test_a_limit_that_the_broker_does_not_state_is_found(limited, send):
    heard, url = limited("max_packet_size 700")
    sender, _ = send(url, [summary(), *[summary(sensors=9)] * 30, summary()], protocol="3.1.1")
    assert heard.has_all_up_to(32)
    assert says(sender, "hangs up on large packets")
    assert sum(each["state"] == "lost" for each in heard.of("status")) < 10


def test_a_message_over_a_limit_on_payloads_holds_up_no_other(limited, send):
    heard, url = limited("message_size_limit 700")
    sender, outbox = send(url, [summary(), summary(values=30), summary()], keepalive=2)
    until(lambda: 3 in heard.numbers() and outbox.status().depth == 1)
    assert says(sender, "held back")


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
def test_whatever_is_slimmed_still_reads_as_its_kind(encoding):
    status = msgspec.structs.replace(
        STATUS, problems=["x" * 300] * 3, alarms={"a": [AlarmSummary("s", "bias", "y" * 300)]}
    )
    event = Event(time=0, kind="alarm", detail="z" * 900)
    for topic, message in (("status", status), ("event", event), ("summary/a", summary(12))):
        fitted = {n: slimmed(topic, encode(message, encoding), n) for n in range(0, 900, 50)}
        assert (fitted[0], bool(fitted[400])) == (None, True)
        for most, payload in fitted.items():
            assert not payload or (len(payload) <= most and decode(payload, type(message)))


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_broker_that_retains_nothing_gets_everything(limited, send, protocol):
    heard, url = limited("retain_available false")
    sender, _ = send(url, [EVENT] * 3, protocol=protocol)
    assert heard.has_all_up_to(3)
    assert [each["state"] for each in heard.of("status")] == ["online"]
    assert sender.problems == []


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_without_qos_1_messages_are_kept_unless_the_site_accepts_losses(limited, send, protocol):
    heard, url = limited("max_qos 0")
    sender, outbox = send(url, [EVENT] * 3, protocol=protocol)
    assert says(sender, "offers only QoS 0")
    heard.status(lambda status: status["online"])
    sender.stop(lambda: STATUS, 1)
    assert (heard.numbers(), outbox.status().depth) == ([], 3)
    _, outbox = send(url, [EVENT] * 3, protocol=protocol, qos=0)
    assert heard.has_all_up_to(3)
    until(lambda: outbox.status().depth == 0)


def test_a_rule_on_client_ids_is_named_and_can_be_met(limited, send):
    heard, url = limited("clientid_prefixes test-")
    assert says(send(url, [EVENT])[0], "allows the client_id 'plantwatch-")
    send(url, [EVENT], client_id="test-g")
    assert heard.has_all_up_to(1)


def test_a_clone_is_named(broker, send):
    first, _ = send(broker.url, [])
    send(broker.url, [])
    assert says(first, "a clone of this gateway")


def test_one_message_that_is_never_answered_is_noticed_while_others_flow(own, send):
    broker = own(FussyBroker(lambda _, message, __: IGNORE if message.get("seq") == 1 else TAKE))
    sender, outbox = send(broker.url, [EVENT] * 2, keepalive=2, status_period=0.1)
    until(lambda: broker.connections > 1)
    broker.rule = lambda *_: TAKE
    until(lambda: outbox.status().depth == 0 and not sender.problems)


class AlpnFront:
    """Port 443 of a cloud: TLS, with the broker behind it only for those who name its protocol."""

    def __init__(self, pki, protocol, broker_port):
        self._context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._context.load_cert_chain(pki / "broker.crt", pki / "broker.key")
        self._context.set_alpn_protocols([protocol])
        self._behind, self._server = broker_port, socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        while self._server.fileno() >= 0:
            with (
                suppress(OSError),
                self._context.wrap_socket(self._server.accept()[0], server_side=True) as near,
                socket.create_connection(("127.0.0.1", self._behind)) as far,
            ):
                while near.selected_alpn_protocol() and self._pass_on(near, far):
                    pass

    def _pass_on(self, near, far):
        ready = select.select([near, far], [], [])[0][0]
        (far if ready is near else near).sendall(data := ready.recv(65536))
        return data

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    return make_pki(tmp_path_factory.mktemp("pki"))


def test_tls_with_alpn_from_the_site_file_to_a_subscriber(
    broker, pki, own, send, start_agent, tmp_path
):
    heard = broker.subscribe()
    url = f"mqtts://127.0.0.1:{own(AlpnFront(pki, 'x-amzn-mqtt-ca', broker.port)).port}"
    without, _ = send(url, [EVENT], ca_file=f"{pki}/ca.crt")
    assert says(without, "alpn")
    without.stop(lambda: STATUS, 0.1)
    keys = f'ca_file = "{pki}/ca.crt"\nalpn = "x-amzn-mqtt-ca"'
    start_agent(tank_site(tmp_path, own(Tank()).port, url, keys))
    assert heard.more_summaries()["values"]["value"]["last"] == pytest.approx(20, abs=0.3)


@pytest.mark.parametrize(("scheme", "protocol"), [("ws", "3.1.1"), ("wss", "5")])
def test_websockets_from_the_site_file_to_a_subscriber_and_across_an_outage(
    pki, own, start_agent, tmp_path, scheme, protocol
):
    tls = f"certfile {pki}/broker.crt\nkeyfile {pki}/broker.key" * (scheme == "wss")
    broker = own(Mosquitto(f"protocol websockets\nsocket_domain ipv4\nallow_anonymous true\n{tls}"))
    heard, url = broker.subscribe(), f"{scheme}://127.0.0.1:{broker.guarded_port}/mqtt"
    keys = f'protocol = "{protocol}"\n' + f'ca_file = "{pki}/ca.crt"' * bool(tls)
    agent = start_agent(tank_site(tmp_path, own(Tank()).port, url, keys))
    assert heard.more_summaries()["values"]["value"]["last"] == pytest.approx(20, abs=0.3)
    broker.stop()
    made = agent.status(lambda status: status["problems"])["outbox"]["seq"]
    broker.start()
    assert heard.has_all_up_to(made + 5)
    assert agent.stop() == 0
    heard.status(lambda status: status["state"] == "stopped")


def test_a_websocket_url_for_a_plain_port_is_said_plainly(broker, send):
    assert says(send(f"ws://127.0.0.1:{broker.port}", [])[0], "does not open a websocket")


@pytest.mark.parametrize(
    ("url", "keys", "message"),
    [
        ("mqtt://127.0.0.1/mqtt", "", "url must be"),
        ("wss://127.0.0.1/mqtt?token=secret", "", "url must be"),
        ("ws://127.0.0.1", 'alpn = "mqtt"', "alpn needs a url"),
        ("wss://127.0.0.1", 'alpn = ""', "alpn must be"),
        ("mqtt://127.0.0.1", 'client_id = ""', "client_id must be"),
    ],
)
def test_keys_that_cannot_work_are_refused(tmp_path, url, keys, message):
    with pytest.raises(InputError, match=message) as refusal:
        load_site(tank_site(tmp_path, 502, url, keys))
    assert "secret" not in str(refusal.value)
