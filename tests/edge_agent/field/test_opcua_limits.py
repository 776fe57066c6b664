"""Against a small server that hangs up on whoever breaks one of its limits."""

import time
from collections import ChainMap
from datetime import UTC, datetime
from pathlib import Path

import pytest
from asyncua import ua

from edge_agent.field.opcua.client import LimitedClient, PlainPasswordError
from edge_agent.field.opcua.device import OpcUaSource
from edge_agent.site.sources import OpcUaDevice, OpcUaTag
from tests.support.small_opcua import SmallServer
from tests.support.system import until

MANY = {f"ns=1;s=Line.Section{n // 9}.{'Transmitter' * 5}{n}": float(n) for n in range(400)}


@pytest.fixture
def connect(own):
    def connect(server, tags):
        device = OpcUaDevice(url=own(server).url, tags=tags, security="none", timeout=30)
        source = own(OpcUaSource(device, Path()))
        return lambda: dict(ChainMap(*source.poll(0)))

    return connect


@pytest.mark.parametrize(
    "limits",
    [
        {"receive_buffer": 8192},
        {"send_buffer": 8192},
        {"message_size": 9000},
        {"receive_buffer": 8192, "chunk_count": 2},
        {"request_size": 5000},
    ],
    ids=str,
)
def test_requests_keep_to_each_size_that_is_stated_and_replies_are_not_held_to_it(connect, limits):
    server = SmallServer(MANY | {"ns=1;s=spectrum": [0.5] * 5000}, **limits)
    tags = {node: OpcUaTag(node=node) for node in MANY}
    found = connect(server, tags | {"last": OpcUaTag(node="ns=1;s=spectrum", index=4999)})()
    assert {name: reading.value for name, reading in found.items()} == MANY | {"last": 0.5}
    assert not server.breaches


def test_a_server_that_hangs_up_on_a_size_that_it_never_stated_is_asked_for_less(connect):
    poll = connect(SmallServer(MANY, unstated_size=12_000), {n: OpcUaTag(node=n) for n in MANY})
    assert [all(r.new for r in poll().values()) for _ in range(4)] == [False, False, True, True]


def test_a_short_session_is_kept_alive_and_a_channel_is_renewed_as_it_is_revised(connect):
    server = SmallServer({"ns=1;i=1": 2.5}, session_ms=1500, channel_ms=(400, 3_600_000))
    poll = connect(server, {"a": OpcUaTag(node="ns=1;i=1")})
    assert poll()["a"].new
    until(lambda: server.renewals)
    time.sleep(1.8)
    assert poll()["a"].new
    assert (server.sessions, server.renewals, server.breaches) == (1, 1, [])


def test_a_namespace_that_comes_late_or_moves_is_followed_at_once(connect):
    server = SmallServer({"ns=2;s=flow": 1.0, "ns=3;s=flow": 2.0})
    poll = connect(server, {"flow": OpcUaTag(node="nsu=urn:program;s=flow")})
    assert poll()["flow"].quality == "refused"
    server.namespaces.append("urn:program")
    assert poll()["flow"].value == 1
    server.namespaces.insert(2, "urn:library")
    assert poll()["flow"].value == 2


def test_an_element_of_any_array_is_a_number_and_the_extreme_dates_are_none(connect):
    dates = [datetime(year, 12, 31, 23, 59, 59, tzinfo=UTC) for year in (1601, 2023, 9999)]
    nodes = {
        "ns=1;s=bytes": b"\x07\xff",
        "ns=1;s=matrix": ua.Variant([[1, 2], [3, 4]], ua.VariantType.Int16),
        "ns=1;s=dates": ua.Variant(dates, ua.VariantType.DateTime),
        "ns=1;s=never": dates[2],
    }
    wanted = [
        ("bytes", 1),
        ("matrix", 2),
        ("dates", 1),
        ("dates", 0),
        ("dates", 2),
        ("never", None),
    ]
    tags = {
        f"{name}{index}": OpcUaTag(node=f"ns=1;s={name}", index=index) for name, index in wanted
    }
    found = connect(SmallServer(nodes), tags)()
    assert [found[name].value if found[name].new else found[name].quality for name in tags] == [
        *(255, 3, 1_704_067_199),
        *["missing"] * 3,
    ]


@pytest.mark.parametrize("also_encrypted", [False, True])
def test_on_a_signed_channel_a_password_is_encrypted_or_not_sent(also_encrypted):
    client, kind = LimitedClient("opc.tcp://127.0.0.1:1", 1), ua.UserTokenType.UserName
    client.set_password("sesame")
    client.security_policy.Mode = ua.MessageSecurityMode.Sign
    names = ["None", "Basic256Sha256"] if also_encrypted else ["None"]
    uris = (f"http://opcfoundation.org/UA/SecurityPolicy#{name}" for name in names)
    client._policy_ids = [ua.UserTokenPolicy(uri, kind, SecurityPolicyUri=uri) for uri in uris]
    if also_encrypted:
        assert client.server_policy(kind).PolicyId.endswith("Basic256Sha256")
    else:
        with pytest.raises(PlainPasswordError):
            client.server_policy(kind)
