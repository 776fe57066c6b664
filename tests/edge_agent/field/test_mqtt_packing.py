"""However a gateway packs its messages, a tag is of one value, and `probe` offers only such tags."""

import json
import random

import msgspec
import pytest

from edge_agent.field.mqtt import payload
from edge_agent.field.mqtt.fields import Message
from edge_agent.field.mqtt.latest import Latest
from edge_agent.site.sources import MqttTag
from tools.live.offers import offers

NOW = 1_750_000_000
NAMES = ("Line.Temp", "Line.Pressure", "flow [m3/h]")


def by_id(values, now):
    return {"timestamp": now, "values": [{"id": n, "v": v, "q": True, "t": now} for n, v in values]}


# Each makes messages from a list of names and values.
PACKINGS = {
    "a list of ids": lambda values, now: [by_id(values, now)],
    "a bare list": lambda values, now: [[{"name": n, "value": v} for n, v in values]],
    "numbered ids": lambda values, now: [[{"id": NAMES.index(n), "v": v} for n, v in values]],
    "a key of its own": lambda values, now: [{"d": [{"was": n, "wert": v} for n, v in values]}],
    "pairs": lambda values, now: [{"data": [[n, v] for n, v in values]}],
    "two lists": lambda values, now: [
        {"names": [n for n, _ in values], "values": [v for _, v in values]}
    ],
    "keys with dots": lambda values, now: [
        {"Line": {"state": 1}, **{n: {"v": v} for n, v in values}}
    ],
    "a message for each device": lambda values, now: [{"device": n, "temp": v} for n, v in values],
    "a long serial number": lambda values, now: [
        {"deviceId": 2**60 + NAMES.index(n), "temp": v} for n, v in values
    ],
    "a header": lambda values, now: [
        {"id": f"{now:08x}-0000-4000-8000-{int(v):012}", "info": {"devEui": n}, "object": {"t": v}}
        for n, v in values
    ],
    "a word that takes turns": lambda values, now: [{"src": n, "temp": v} for n, v in values],
    "devices with lists": lambda values, now: [
        {"devices": [{"name": n, "tags": [{"id": "pv", "v": v}]} for n, v in values]}
    ],
    "batches of samples": lambda values, now: [
        [{"tag": n, "ts": now - age, "v": v - age / 100} for age in (0, 2, 1) for n, v in values]
    ],
}


def steps(packing, seed, count):
    """Only some of the values, in any order. Those of the nth name are near 1000 (n + 1)."""
    rng = random.Random(seed)
    for step in range(count):
        chosen = rng.sample(range(3), rng.randint(1, 3))
        values = [(NAMES[n], 1000 * (n + 1) + step + 0.5) for n in chosen]
        sent = PACKINGS[packing](values, now := NOW + 10 * step)
        yield now, dict(values), [payload.parse(json.dumps(one).encode()) for one in sent]


def heard(tag, *documents, at=NOW, latest=None):
    latest = latest or Latest(tag, 60, 100, None)
    for document in documents:
        latest.hear(Message(document), retained=False)
    return latest.take(at)


@pytest.mark.parametrize("packing", PACKINGS)
def test_the_tags_that_probe_offers_each_read_every_value_of_one_name_and_no_other(packing):
    seen = [document for *_, sent in steps(packing, 0, 12) for document in sent]
    offered = [(keys, value) for keys, value in offers("t", seen) if 1000 < value < 4000]
    assert sorted(value // 1000 for _, value in offered) == [1, 2, 3]
    for keys, value in offered:
        name, tag = NAMES[int(value // 1000) - 1], msgspec.convert(keys, MqttTag)
        latest = Latest(tag, 60, 100, None)
        for now, values, sent in steps(packing, 1, 30):
            reading, _ = heard(tag, *sent, at=now, latest=latest)
            assert (reading.value if reading.new else None) == values.get(name)


def test_a_place_in_a_list_is_offered_only_while_the_list_keeps_its_length():
    assert [keys["field"] for keys, _ in offers("t", [[1, 2], [3, 4]])] == ["0", "1"]
    assert not list(offers("t", [[1, 2], [3]]))


@pytest.mark.parametrize(
    ("packing", "field"), [("a list of ids", "values.0.v"), ("a message for each device", "temp")]
)
def test_a_tag_that_is_seen_to_mix_values_stops_and_says_how_to_mend_it(packing, field):
    sent = [document for *_, sent in steps(packing, 0, 12) for document in sent]
    reading, trouble = heard(MqttTag(topic="t", field=field), *sent)
    assert reading.quality == "bad_reply" and "say which with where" in trouble


def test_a_number_that_each_message_has_for_itself_is_no_sign_of_mixing():
    sent = [[{"id": n, "v": 1.5}] for n in range(500)]
    assert heard(MqttTag(topic="t", field="0.v"), *sent)[0].new


@pytest.mark.parametrize(
    ("keys", "sent"),
    [
        ({"field": "weather.0.id"}, [{"weather": [{"id": n}]} for n in (7, 8, 7)]),
        ({"field": "meter"}, [{"meter": n} for n in ("7", "8", "7")]),
        ({"field": "v"}, [{"sensor": n, "v": 7} for n in ("21.5", "21.6", "21.5")]),
        ({"field": "v"}, [{"machine": word, "v": 7} for word in ("running", "idle", "running")]),
        ({"field": "v", "where": {"station": "*"}}, [{"station": n, "v": 7} for n in "ABA"]),
    ],
    ids=["an id", "a quoted number", "a reading beside it", "a state", "any will do"],
)
def test_a_key_that_only_looks_like_a_devices_name_does_not_stop_a_tag(keys, sent):
    assert heard(MqttTag(topic="t", **keys), *sent) == (("good", 7, True), "")


def test_several_values_with_no_time_to_choose_by_are_refused():
    reading, trouble = heard(MqttTag(topic="t", field="*.v"), [{"v": 1}, {"v": 2}])
    assert reading.quality == "bad_reply" and "give time_field" in trouble


def test_the_newest_message_between_two_polls_wins_in_whatever_order_they_come():
    tag, rng = MqttTag(topic="t", field="v", time_field="at"), random.Random(0)
    sent = [{"v": -age, "at": NOW - age} for age in (*range(1, 40), 500, -500)]
    for _ in range(20):
        rng.shuffle(sent)
        assert heard(tag, *sent, {"v": "junk", "at": NOW - 50})[0] == ("good", -1, True)


@pytest.mark.parametrize("back", [30, 86400])
def test_messages_count_again_once_both_clocks_are_set_back(back):
    tag = MqttTag(topic="t", field="v", time_field="at")
    latest = Latest(tag, 60, 100, None)
    for now in (NOW, NOW - back, NOW - back + 1):
        assert heard(tag, {"v": 1, "at": now}, at=now, latest=latest)[0].new
    assert not heard(tag, {"v": 2, "at": now}, at=now + 1, latest=latest)[0].new
