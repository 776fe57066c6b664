"""Sparkplug sessions at mosquitto, followed by a decoder that we did not write."""

import re
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from edge_agent.assets import sparkplug as outlet
from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.prepared import prepare
from edge_agent.site.file import load_site
from edge_agent.site.mqtt import Broker
from edge_agent.uplink.messages import AssetInfo
from edge_agent.uplink.sparkplug import node, session, store
from edge_agent.uplink.sparkplug.payload import Metric, Type
from edge_agent.uplink.sparkplug.store import Device, Store
from hil.broker import free_port
from tests.support.agent import Tank, tank_site
from tests.support.broker import Mosquitto
from tests.support.sparkplug import Host
from tests.support.system import Background, program, until

TABLE = 'unit = "°C"\n[sparkplug]\ngroup = "works"\n'


@pytest.fixture
def tank(own):
    return own(Tank())


@pytest.fixture
def host(own, broker):
    return own(Host(broker))


def number_of(heard):
    return heard.metric("bdSeq")["value"]


def values_sent(host):
    """Each estimate that has come as data, by its time."""
    metrics = (each for heard in host.of("DDATA") for each in heard.metrics)
    return {each["timestamp"]: each["value"] for each in metrics if each["name"] == "value"}


def has_problem(text):
    return lambda status: any(text in each for each in status.get("problems") or ())


class Relay:
    """A link to the broker that can fall silent, and so lose what is on its way."""

    def __init__(self, broker, folder):
        self.port, self._folder, self._to = free_port(), folder, broker.port
        self.start()

    def start(self):
        ends = f"tcp-listen:{self.port},bind=127.0.0.1,reuseaddr", f"tcp:127.0.0.1:{self._to}"
        self._socat = Background([program("socat"), *ends], self._folder / "socat.log")

    def freeze(self):
        self._socat.process.send_signal(signal.SIGSTOP)

    def close(self):
        self._socat.close()


def test_a_host_follows_a_wrap_a_rebirth_an_outage_and_a_kill(
    tmp_path, broker, host, tank, own, start_agent
):
    relay = own(Relay(broker, tmp_path))
    own_broker = f'url = "mqtt://127.0.0.1:{relay.port}"\nkeepalive = 2'
    site = tank_site(tmp_path, tank.port, broker.url, more=TABLE + own_broker, period=0.02)
    agent = start_agent(site)

    birth, device = host.next("NBIRTH", since=0), host.next("DBIRTH", since=0)
    assert birth.metric("Node Control/Rebirth")["value"] is False
    assert device.device == "tank"
    types = {
        name: device.metric(name)["type"] for name in ("value", "value.sd", "alarm", "a.status")
    }
    assert types == {
        "value": "Double",
        "value.sd": "Double",
        "alarm": "Boolean",
        "a.status": "String",
    }
    assert device.metric("value.sd")["properties"]["engUnit"]["value"] == "°C"
    host.next("DDATA", lambda heard: heard.seq == 0)
    value = host.next("DDATA", lambda heard: heard.metric("value")).metric("value")
    assert value["value"] == pytest.approx(20, abs=0.5)
    assert value["properties"]["Quality"] == {"type": "Int32", "value": 192}

    count = len(host.heard)
    host.send(b"\xff\xff not protobuf")
    host.command("Node Control/Reboot", True)
    host.command("Node Control/Rebirth", True)
    assert number_of(host.next("NBIRTH", since=count)) == number_of(birth)

    host.next("DDATA")
    count = len(host.heard)
    relay.freeze()
    assert number_of(host.next("NDEATH", since=count)) == number_of(birth)
    agent.status(has_problem("sparkplug: "))
    relay.close()
    relay.start()
    again = host.next("NBIRTH", since=count)
    assert number_of(again) > number_of(birth)
    host.next("DDATA", lambda heard: heard.historical, since=count)
    host.next("DDATA", lambda heard: not heard.historical)
    # The silence lasted 3 s at least, and only a step that was never taken is missing from it.
    assert np.diff(sorted(values_sent(host))).max() < 1500

    count = len(host.heard)
    agent.process.kill()
    assert number_of(host.next("NDEATH", since=count)) == number_of(again)
    host.check_protocol()
    relay.close()
    relay.start()
    start_agent(site)
    assert number_of(host.next("NBIRTH", since=count)) > number_of(again)


def test_nothing_is_said_without_the_primary_host_and_nothing_is_lost(
    tmp_path, broker, host, tank, start_agent
):
    agent = start_agent(
        tank_site(tmp_path, tank.port, broker.url, more=TABLE + 'primary_host = "scada"')
    )
    agent.status(has_problem("waiting for the primary host 'scada'"))
    agent.status(lambda status: status["cycle"]["count"] > 10)
    assert not host.heard
    host.state(True, 2000)
    assert len(host.next("DDATA", since=0).metrics) > 10
    assert host.of("DDATA")[0].historical

    host.state(False, 1000)  # the late will of an earlier connection
    for _ in range(5):
        host.next("DDATA")
    assert not host.of("NDEATH")
    host.state(False, 2000)
    host.next("NDEATH", since=0)
    agent.status(has_problem("waiting for"))
    count = len(host.heard)
    host.state(True, 3000)
    assert number_of(host.next("NBIRTH", since=count)) == number_of(host.of("NBIRTH")[0]) + 1

    count = len(host.heard)
    agent.process.send_signal(signal.SIGHUP)
    assert number_of(host.next("NBIRTH", since=count)) == number_of(host.of("NDEATH")[-1]) + 1
    assert agent.stop() == 0
    until(lambda: host.heard[-1].kind == "NDEATH")
    assert {*map(number_of, host.of("NDEATH"))} == {*map(number_of, host.of("NBIRTH"))} == {0, 1, 2}
    host.check_protocol()


def test_an_asset_with_no_sensors_has_null_values_of_bad_quality(
    tmp_path, broker, host, tank, start_agent
):
    agent = start_agent(tank_site(tmp_path, tank.port, broker.url, more=TABLE + "period = 3600"))
    host.next("DBIRTH", since=0)
    tank.close()
    agent.says("c has stopped giving values")
    host.command("Node Control/Rebirth", True)
    value = host.next("DBIRTH", lambda heard: heard.metric("alarm")["value"], since=0).metric(
        "value"
    )
    assert value["value"] is None
    assert value["properties"]["Quality"]["value"] == 0
    assert len(host.of("DDATA")) < 5


def test_an_asset_that_stops_stepping_dies_and_is_born_again(
    tmp_path, broker, host, own, monkeypatch
):
    monkeypatch.setattr(store, "_LEAST_QUIET_S", 0.2)
    values = Store([Device("tank", (Metric("value", Type.DOUBLE),), 0.01)], 2**20)
    identity = session.Identity("works", "gw", None)
    own(node.Node(Broker(url=broker.url), tmp_path, "id", identity, values, tmp_path / "kept"))
    host.next("DDEATH", since=0)
    values.touch("tank")
    values.add("tank", 2e9, [1.5])
    assert host.next("DDATA", since=0).metric("value")["value"] == 1.5
    values.add("tank", 2e9 + 1, [1.5])
    assert not values
    assert [each.kind for each in host.heard][:5] == [
        "NBIRTH",
        "DBIRTH",
        "DDEATH",
        "DBIRTH",
        "DDATA",
    ]


class Tap:
    """Passes one connection on to the broker, and keeps the packets that the node sends."""

    def __init__(self, broker):
        self._server, self._to = socket.create_server(("127.0.0.1", 0)), broker.port
        self.url, self._sent = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}", b""
        self._thread = threading.Thread(target=self._pass_on, daemon=True)
        self._thread.start()

    def _pass_on(self):
        near, far = self._server.accept()[0], socket.create_connection(("127.0.0.1", self._to))
        with self._server, near, far, suppress(OSError):
            while data := (ready := select.select([near, far], [], [])[0][0]).recv(65536):
                self._sent += data if ready is near else b""
                (far if ready is near else near).sendall(data)

    def packets(self):
        """The first byte and the body of each, once the connection has ended."""
        self._thread.join(30)
        rest, found = self._sent, []
        while rest:
            count = next(at for at, byte in enumerate(rest[1:], 1) if byte < 128)
            size = sum((byte & 127) << 7 * k for k, byte in enumerate(rest[1 : count + 1]))
            found.append((rest[0], rest[count + 1 : count + 1 + size]))
            rest = rest[count + 1 + size :]
        return found


@pytest.fixture
def start_node(tmp_path, own):
    def start(url, primary_host=None, period=60, **keys):
        values = Store([Device("tank", (Metric("value", Type.DOUBLE),), period)], 2**20)
        identity = session.Identity("works", "gw", primary_host)
        broker = Broker(url=url, **keys)
        return own(node.Node(broker, tmp_path, "id", identity, values, tmp_path / "kept")), values

    return start


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_the_packets_of_a_session_are_those_that_the_protocol_asks_for(
    tmp_path, broker, host, start_node, protocol
):
    (tmp_path / "kept").write_text('{"version": 1, "next_bd_seq": 255}')
    running, _ = start_node((tap := Tap(broker)).url, protocol=protocol)
    assert number_of(host.next("NBIRTH", since=0)) == 255
    running.close()
    (_, connect), (first, subscribe), *others, (last, reason) = tap.packets()
    assert connect[7] == 0b0000_1110  # a will at QoS 1 that is not retained, and a clean start
    assert b"spBv1.0/works/NDEATH/gw" in connect
    assert protocol != "5" or connect[10:12] == b"\x05\x27"  # one property, and no session expiry
    assert first == 0x82 and subscribe.endswith(b"spBv1.0/works/NCMD/gw\x01")
    published = [body.split(b"/")[2] for kind, body in others if kind >> 4 == 3]
    assert published == [b"NBIRTH", b"DBIRTH", b"NDEATH"]
    assert (last, reason[:1]) == (0xE0, b"\x04" if protocol == "5" else b"")
    start_node(broker.url)
    host.next("NBIRTH", lambda heard: number_of(heard) == 0, since=0)
    host.check_protocol()


def test_a_node_that_was_never_born_publishes_nothing(broker, host, start_node):
    host.state(False, 2000)
    running, _ = start_node((tap := Tap(broker)).url, "scada")
    until(lambda: running._open and running._open[1]._host_time == 2000)
    host.state(True, 1000)
    until(lambda: any("older than the last" in problem for problem in running.problems))
    running.close()
    assert not [kind for kind, _ in tap.packets() if kind >> 4 in (3, 14)]  # PUBLISH, DISCONNECT


def test_a_birth_is_never_older_than_the_death_before_it(broker, host, start_node, monkeypatch):
    monkeypatch.setattr(store, "_LEAST_QUIET_S", 0.2)
    running, values = start_node(broker.url, period=0.01)
    died = host.next("DDEATH", since=0).timestamp
    values.touch("tank")
    values.add("tank", time.time() - 30, [1.5])
    data = host.next("DDATA", since=0).metric("value")
    birth = host.of("DBIRTH")[1].metric("value")
    assert died < birth["timestamp"] < data["timestamp"] and birth["value"] == 1.5
    count, cut = len(host.heard), 1000 * time.time()
    running._open[0].connection._socket().shutdown(socket.SHUT_RDWR)
    assert host.next("DBIRTH", since=count).metric("value")["timestamp"] > cut
    host.check_protocol()


@pytest.mark.parametrize(
    ("protocol", "rights", "denied"),
    [("5", "read", True), ("3.1.1", "read", True), ("5", "write", False)],
)
def test_a_broker_that_drops_what_we_publish_is_a_problem_and_one_that_hides_it_is_not(
    tmp_path, own, start_node, monkeypatch, protocol, rights, denied
):
    monkeypatch.setattr(session, "_ECHO_S", 0.3)
    (tmp_path / "acl").write_text(f"topic {rights} spBv1.0/#\n")
    queue = "max_queued_messages 1000"  # with no limit, mosquitto 2.0.11 hangs up on a denial
    broker = own(Mosquitto(f"allow_anonymous true\nacl_file {tmp_path / 'acl'}\n{queue}"))
    host = own(Host(broker))
    running, values = start_node(f"mqtt://127.0.0.1:{broker.guarded_port}", protocol=protocol)
    values.add("tank", 2e9, [1.5])
    if denied:
        until(lambda: any("let this node publish" in problem for problem in running.problems))
        assert not host.heard
        if protocol == "3.1.1":
            return
        (tmp_path / "acl").write_text("topic readwrite spBv1.0/#\n")
        broker.server.process.send_signal(signal.SIGHUP)
    host.next("NBIRTH", lambda heard: number_of(heard) > 0, since=0)
    until(lambda: not running.problems and 1.5 in values_sent(host).values())


def test_a_broker_that_hangs_up_on_the_subscription_to_our_birth_still_gets_our_values(
    broker, host, start_node
):
    def pass_on(server):
        with suppress(OSError):
            while True:
                near, far = server.accept()[0], socket.create_connection(("127.0.0.1", broker.port))
                with near, far, suppress(OSError):
                    while data := (ready := select.select([near, far], [], [])[0][0]).recv(65536):
                        if ready is near and data.endswith(b"/NBIRTH/gw\x01"):  # a SUBSCRIBE
                            denials.append(data)
                            break
                        (far if ready is near else near).sendall(data)

    denials = []
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=pass_on, args=[server], daemon=True).start()
        running, values = start_node(f"mqtt://127.0.0.1:{server.getsockname()[1]}")
        values.add("tank", 2e9, [1.5])
        until(lambda: not running.problems and 1.5 in values_sent(host).values())
        server.shutdown(socket.SHUT_RDWR)
    assert len(denials) == 2


def test_the_separator_replaces_each_full_stop_and_keeps_names_apart(tmp_path, caplog):
    sensors = "".join(f'sensors."{tag}".variance = 1\n' for tag in ("a.b", "a_b", "A_b"))
    (tmp_path / "site.toml").write_text(
        f'[assets.x]\nestimator = "fusion"\nperiod = 1\nprocess_variance = 1\n{sensors}'
    )
    asset = Engine(load_site(tmp_path / "site.toml")).assets["x"]
    names = [metric.name for metric in outlet._device(asset, AssetInfo(), "_").metrics]
    assert {"value_sd", "a_b_status", "a_b_status_2", "A_b_status"} <= set(names)
    assert "." not in "".join(names) and "differ only in case" in caplog.text


def test_each_test_in_the_list_of_statements_is_here():
    listed = Path(__file__).with_name("sparkplug_statements.md").read_text()
    assert set(re.findall(r"`(test_\w+)`", listed)) <= set(globals())


def test_history_is_cut_to_the_size_that_the_broker_takes(tmp_path, own):
    broker = own(Mosquitto("allow_anonymous true\nmax_packet_size 600"))
    host, values = (
        own(Host(broker)),
        Store([Device("tank", (Metric("value", Type.DOUBLE),), 60)], 2**20),
    )
    for k in range(6000):
        values.add("tank", 2e9 + k, [float(k)])
    identity = session.Identity("works", "gw", None)
    own(node.Node(Broker(url=broker.url), tmp_path, "id", identity, values, tmp_path / "kept"))
    until(lambda: len(values_sent(host)) == 6000)
    assert list(values_sent(host).values()) == list(range(6000))
    host.check_protocol()


def test_a_full_backlog_drops_its_oldest_and_then_calls_for_a_birth():
    values = Store(
        [Device("tank", (Metric("value", Type.DOUBLE), Metric("same", Type.STRING)), 1)], 2**17
    )
    for k in range(10_000):
        values.add("tank", float(k), [k + 0.5, "ok"])
    assert values.needs_birth
    assert values.dropped + len(values) == 10_000
    assert 2**17 / 100 < len(values) < 2**17 / 50
    assert [value for _, _, value in values.birth()["tank"]] == [9999.5, "ok"]
    kept, batch = len(values), values.take(10**6)
    assert batch.historical
    assert [time for _, time, _ in batch.samples["tank"]] == list(range(10_000 - kept, 10_000))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('group = "a/b"', "sparkplug: group must be"),
        ('group = "g"\nusername = "u"', "username needs a url"),
        ('group = "g"\nurl = "mqtts://h"\nca_file = "absent"', "sparkplug: ca_file"),
        ('group = "g"\nclient_id = "one"', "must differ"),
        ('group = "g"\nseparator = "/"', "separator must be"),
        ('primary_host = "h"', "'group' is required"),
    ],
)
def test_a_table_that_cannot_work_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        prepare(
            tank_site(
                tmp_path, 502, "mqtt://h", mqtt='client_id = "one"', more=f"[sparkplug]\n{keys}"
            )
        )


def test_check_names_the_extra_and_a_site_without_sparkplug_needs_none(tmp_path):
    code = "import sys; sys.modules['google'] = None; import edge_agent.agent, tools.cli; sys.exit(tools.cli.main())"

    def check(more):
        site = tank_site(tmp_path, 502, "mqtt://127.0.0.1", more=more)
        return subprocess.run(
            [sys.executable, "-c", code, "check", site], capture_output=True, text=True
        )

    assert check("").returncode == 0
    refused = check(TABLE)
    assert refused.returncode == 2
    assert "pip install '.[sparkplug]'" in refused.stderr
