import threading

import pytest

from edge_agent.site.mqtt import Mqtt
from edge_agent.uplink.messages import Event, Status
from edge_agent.uplink.outbox import Outbox
from edge_agent.uplink.sender import Sender
from tests.support.system import until

STATUS = Status(state="online", online=True, version="0", site_hash="")


@pytest.fixture
def send(broker, own, tmp_path):
    outbox, senders = own(Outbox(tmp_path / "box", 10**7)), []

    def send(count):
        outbox.add([Event(time=0, kind="test", detail="")] * count, "json", False)
        if not senders:
            config = Mqtt(url=broker.url, keepalive=2)
            senders.append(Sender(config, tmp_path, "plantwatch/v1/s/g/", outbox, STATUS, None))
        senders[0].wake()
        return senders[0], outbox

    yield send
    senders[0].stop(lambda: STATUS, 0.1)


def test_a_backlog_arrives_in_order_and_once(broker, send):
    heard = broker.subscribe()
    _, outbox = send(3000)
    heard.has_all_up_to(3000)
    assert heard.numbers() == list(range(1, 3001))
    until(lambda: outbox.status().depth == 0)


def test_what_is_made_while_the_broker_is_away_is_sent_once_when_it_is_back(broker, send):
    heard = broker.subscribe()
    sender, outbox = send(1)
    heard.has_all_up_to(1)
    until(lambda: outbox.status().depth == 0)
    broker.stop()
    until(lambda: sender.problems)
    send(50)
    broker.start()
    heard.has_all_up_to(51)
    assert [seq for seq in heard.numbers() if seq > 1] == list(range(2, 52))


def test_a_dead_network_thread_is_noticed_by_the_silence_and_replaced(broker, send, monkeypatch):
    heard, deaths = broker.subscribe(), []
    monkeypatch.setattr(threading, "excepthook", deaths.append)
    sender, outbox = send(1)
    until(lambda: outbox.status().depth == 0)
    sender._session.line.connection._client.on_publish = lambda *_: 1 / 0
    send(1)
    until(lambda: deaths)
    send(30)
    heard.has_all_up_to(32)
    until(lambda: outbox.status().depth == 0)
