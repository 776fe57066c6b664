"""Tags from a real mosquitto."""

import json
import math
import subprocess
import time
from collections import ChainMap
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_agent.field.mqtt import payload
from edge_agent.field.mqtt.device import MqttSource
from edge_agent.field.mqtt.fields import Message
from edge_agent.field.mqtt.latest import Latest
from edge_agent.site.sources import MqttDevice, MqttTag
from tests.support.system import plantwatch, program, until
from tools.live.offers import offers


@pytest.fixture
def publish(broker):
    def publish(topic, message, *flags):
        text = message if isinstance(message, str) else json.dumps(message)
        command = [program("mosquitto_pub"), "-p", str(broker.port), "-q", "1", "-t", topic]
        subprocess.run([*command, "-h", "127.0.0.1", "-m", text, *flags], check=True)

    return publish


@pytest.fixture
def connect(own, broker, publish):
    """The poll that it gives has heard all that was published before it."""

    def connect(tags, **keys):
        tags = {**tags, "mark": MqttTag(topic="mark")}
        device = MqttDevice(url=broker.url, tags=tags, **{"period": 60, "timeout": 30} | keys)
        source = own(MqttSource(device, Path()))

        def poll():
            list(source.poll(time.time())) if not source.health.status().polls else None
            publish("mark", mark := time.monotonic())
            until(lambda: source._latest["mark"]._heard.reading.value == mark)
            return dict(ChainMap(*source.poll(time.time())))

        return poll, source

    return connect


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_message_is_new_once_and_a_retained_one_never(connect, publish, protocol):
    publish("flow", "99", "-r")
    poll, _ = connect({"flow": MqttTag(topic="flow", scale=2)}, protocol=protocol)
    assert poll()["flow"] == ("retained", 198, False)
    publish("flow", " 12.5\n", "-r")
    assert [poll()["flow"] for _ in range(2)] == [("good", 25, True), ("good", 25, False)]
    publish("flow", "12.5")
    assert poll()["flow"].new


def test_a_message_whose_own_time_is_old_repeated_or_far_ahead_is_not_new(connect, publish):
    poll, source = connect({"x": MqttTag(topic="t", field="v", time_field="at", max_age=100)})
    poll()
    now, counted = time.time(), []
    for value, age in enumerate([500, 5, 5, 20, -500, 1]):
        publish("t", {"v": value, "at": round((now - age) * 1000)})
        counted += [reading.value] if (reading := poll()["x"]).new else []
    assert counted == [1, 5]
    assert "ahead of our clock" in source.health.status().last_error


def test_a_bad_message_costs_only_its_own_tags_and_is_named(connect, publish):
    fields = {"hot": "temperatures.out", "second": "list.1", "ok": "ok", "none": "none"}
    tags = {name: MqttTag(topic="hx", field=field) for name, field in fields.items()}
    poll, source = connect(tags | {"other": MqttTag(topic="other")})
    poll()
    publish("hx", {"temperatures": {"out": 71}, "list": [1, "2.5"], "ok": True, "none": None})
    publish("other", "[" * 50_000)
    found = poll()
    assert {name: found[name].value for name in fields if found[name].new} == {
        "hot": 71,
        "second": 2.5,
        "ok": 1,
    }
    assert (found["none"].quality, found["other"].quality) == ("missing", "bad_reply")
    poll(), poll()
    assert source.health.problem.startswith("does not give other: the topic other has a message")


@pytest.mark.parametrize(
    ("good", "word", "quality"),
    [
        ((1.0,), "GOOD", "good"),
        ((1.0,), "Bad_NotConnected", "flagged"),
        (("valid", 192), "Valid", "good"),
        (("valid", 192), 192, "good"),
        (("valid",), "good", "flagged"),
    ],
)
def test_a_quality_may_be_a_word(connect, publish, good, word, quality):
    keys = {"topic": "t", "where": {"*.id": "a"}}
    value = MqttTag(**keys, field="*.v", quality="q", quality_good=good)
    poll, _ = connect({"x": value, "q": MqttTag(**keys, field="*.q")})
    poll()
    publish("t", [{"id": "b", "v": 1, "q": "other"}, {"id": "a", "v": 2, "q": word}])
    assert poll()["x"].quality == quality


def test_silence_goes_stale_and_a_restart_of_the_broker_is_survived(connect, publish, broker):
    poll, source = connect({"x": MqttTag(topic="x", max_age=0.05)})
    poll()
    publish("x", "1", "-r")
    until(lambda: poll()["x"].quality == "stale")
    until(lambda: poll() and "no new message" in source.health.problem)
    broker.stop()
    until(lambda: list(source.poll(0)) and not source.health.up)
    broker.start()
    list(source.poll(0))
    assert not poll()["x"].new
    assert source.health.up


def test_probe_and_check_show_what_the_broker_holds(broker, publish, tmp_path):
    publish("works/hx", {"temperatures": {"out": 71.5}, "name": "hx"}, "-r")
    said = plantwatch("probe", broker.url, "--seconds", 1)
    assert 'topic = "works/hx", field = "temperatures.out"' in said and "name" not in said
    (site := tmp_path / "site.toml").write_text(
        f'[devices.bus]\nurl = "{broker.url}"\ntimeout = 2\n'
        'tags.hot = { topic = "works/hx", field = "temperatures.out" }\ntags.cold.topic = "quiet"\n'
    )
    rows = [line.split()[:3] for line in plantwatch("check", site, "--live", status=1).splitlines()]
    assert ["hot", "71.5", "retained"] in rows and ["cold", "no_message", "none"] in rows


DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers(-(10**400), 10**400) | st.text(),
    lambda inner: (
        st.lists(inner)
        | st.dictionaries(st.sampled_from(["a", "b", "a.b", "id", "t", "*", ""]), inner)
    ),
    max_leaves=6,
)


@given(st.binary() | DOCUMENTS.map(lambda each: json.dumps(each).encode()))
def test_any_message_gives_a_number_or_a_plain_refusal(message):
    document = payload.parse(message) if message.isascii() else None
    offered = [MqttTag(**keys) for keys, _ in offers("t", [document, document])]
    fields = (None, "a", "a.b", "0.a", "*.a")
    timed = MqttTag(topic="t", field="*.a", time_field="*.t", where={"*.id": 0})
    for tag in (*offered, *(MqttTag(topic="t", field=field) for field in fields), timed):
        (latest := Latest(tag, 1, 10, None)).hear(Message(document), retained=False)
        reading, trouble = latest.take(0)
        assert math.isfinite(reading.value) if reading.new else reading.quality != "good"
        assert trouble or reading.quality != "bad_reply"
