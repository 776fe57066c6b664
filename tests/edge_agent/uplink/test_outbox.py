import sqlite3

import pytest

from edge_agent.uplink.messages import Event, Summary, decode
from edge_agent.uplink.outbox import Outbox


def summary(time):
    empty = {"values": {}, "sensors": {}, "alarms": [], "resets": 0, "repairs": 0}
    return Summary(time=time, asset="a", unit="", steps=1, **empty)


def add(outbox, *messages):
    outbox.add(messages, "msgpack", False)


def test_numbers_go_on_across_a_restart_and_what_was_acknowledged_is_gone(tmp_path):
    outbox = Outbox(tmp_path / "box", 10**6)
    add(outbox, summary(1), Event(time=2, kind="alarm", detail=""), summary(3))
    first, _, third = outbox.after({}, 10)
    outbox.acknowledge(first)
    outbox.acknowledge(third)
    outbox.close()
    outbox = Outbox(tmp_path / "box", 10**6)
    add(outbox, summary(4))
    waiting = outbox.after({}, 10)
    assert [(each.seq, each.topic) for each in waiting] == [(2, "event"), (4, "summary/a")]
    assert decode(waiting[1].payload, Summary).stream == first.stream


def test_a_full_outbox_drops_the_oldest_summaries_before_any_event_and_counts_them(tmp_path):
    outbox = Outbox(tmp_path / "box", 20_000)
    for n in range(3000):
        add(outbox, Event(time=n, kind="alarm", detail="") if n % 100 == 0 else summary(n))
    waiting, status = outbox.after({}, 5000), outbox.status()
    kept = [each.seq for each in waiting if each.topic != "event"]
    assert sum(each.topic == "event" for each in waiting) == 30
    assert kept == [seq for seq in range(kept[0], 3001) if seq % 100 != 1]
    assert status.dropped + status.depth == 3000
    assert status.bytes == sum(len(each.payload) for each in waiting) <= 20_000
    outbox.close()
    assert (tmp_path / "box").stat().st_size < 100_000


def test_events_alone_are_bounded_too(tmp_path):
    outbox = Outbox(tmp_path / "box", 2000)
    for n in range(100):
        add(outbox, Event(time=n, kind="alarm", detail=""))
    assert outbox.status().bytes <= 2000
    assert outbox.after({}, 100)[-1].seq == 100


def scribble(path):
    path.write_bytes(path.read_bytes()[:8192] + b"\xa5" * 9000)


def from_the_future(path):
    with (db := sqlite3.connect(path)):
        db.execute("PRAGMA user_version = 99")
    db.close()


@pytest.mark.parametrize("damage", [scribble, from_the_future, lambda p: p.write_text("x" * 999)])
def test_an_unusable_outbox_is_set_aside_reported_and_replaced_by_a_new_stream(tmp_path, damage):
    outbox = Outbox(path := tmp_path / "box", 10**6)
    add(outbox, *map(summary, range(200)))
    old = outbox.status().stream
    outbox.close()
    damage(path)
    damaged = path.read_bytes()
    outbox = Outbox(path, 10**6)
    add(outbox, summary(0))
    assert [kind for kind, _ in outbox.take_news()] == ["outbox_set_aside"]
    assert (tmp_path / "box.aside-1").read_bytes() == damaged
    assert (outbox.status().seq, outbox.problem) == (1, "")
    assert outbox.status().stream != old
