"""Whatever one gateway sends, every route answers and another gateway stays in sight."""

import contextlib
import json
import math
import random
import time

import msgpack
import pytest

from tests.support.fleet import ask, event, status, summary
from tests.support.fleet_store import put, read, standing
from tools.fleet.db import counters, lookup
from tools.fleet.db.database import Database
from tools.fleet.ingest.current_state import TrackedGateway
from tools.fleet.web.app import application
from tools.fleet.web.history import history
from tools.fleet.web.server import Server
from tools.fleet.workers import Work, Workers

ODD, KEYS = "s/odd", "site=s&gateway=odd"
NUMBERS = [0, -1, 1, 2**31, 2**53, 2**63 - 1, 2**64 - 1, -(2**63), 10**400]
REALS = [0.0, -1.0, 5e-324, 1e-300, 1e11 - 1, 1e308, -1e308, math.inf, -math.inf, math.nan, None]
TEXTS = ["", "\0", "a.b", "probability.", "<b>'%\"{{", "x" * 5000, "\u202e\r\n", "stopped", None]
ANY = [*NUMBERS, *REALS, *TEXTS, [], {}, True, [[]]]


def whole_messages(seq):
    """One of each kind, with every key that the pages show."""
    value = {"last": 1.0, "sd": 0.1, "min": 1.0, "max": 1.0, "mean": 1.0}
    fault = {"fault": "f", "probability": 0.9, "size": 1.0}
    score = {"rmse": 0.1, "bias": 0.0, "within_2sd": 0.9, "alarms": 1, "time_in_alarm": 0.1}
    fit = {"at": 1.0, "version": "1", "log": "l", "rows": 9, "scores": {"rmse": 0.1}, "id": "1"}
    figures = {
        "values": dict.fromkeys(("v", "forecast.v", "time_to_limit.v", "probability.p"), value),
        "diagnosis": {"verdict": "named", "score": 2.0, "faults": [fault], "suspect": "x"}
        | {"evidence": {"x": 3.0}, "drift": 3.0, "trend": "rising", "learning_left": 9.0},
        "lab": {
            "of": "v",
            "results": 3,
            "rmse": 0.1,
            "bias": 0.0,
            "last_lab_rmse": 0.2,
            "scored": 3,
        },
        "inputs": {"u": 1.0},
        "shadow": score
        | {"package_id": "1f", "since": 1.0, "count": 3, "outcome": "tie"}
        | {"live": dict(score), "values": {"v": 1.0}},
        "state": "learning",
    }
    cycle = dict.fromkeys(("period", "jitter_mean", "jitter_max", "busy_max"), 1.0)
    health = {
        "cycle": cycle | {"count": 1, "overruns": 0},
        "devices": {"plc": {"up": False, "polls": 1, "errors": 1, "last_error": "silent"}},
        "assets": {"a": {"commands": ["lab"], "signals": {"v": {"unit": "K"}}, "fitted": fit}},
        "clock_source": "plc",
        "deploy": {"assets": {"a": "1f"}, "on_trial": True, "can_roll_back": True},
        "problems": ["one"],
        "uptime": 1.0,
        "memory_mib": 50.0,
    }
    result = {"value": 1.0, "expected": 1.0, "sampled_at": 50.0}
    for topic, payload in (
        status(seq + 1, ["x"], ODD, **health),
        summary(seq + 2, 1.0, ["x"], ODD, **figures),
        event(seq + 3, "alarm", "y", ODD),
        event(seq + 4, "alarm_cleared", "y", ODD),
        event(seq + 5, "lab_result", "v", ODD, **result),
        event(seq + 6, "command_accepted", "v", ODD, command_id="1"),
    ):
        yield topic, (json.loads if payload[:1] == b"{" else msgpack.unpackb)(payload)


def places(holder):
    for key in list(holder) if isinstance(holder, dict) else range(len(holder)):
        yield holder, key
        if isinstance(holder[key], dict | list):
            yield from places(holder[key])


def odd_message(rng, topic, keys):
    """Mostly of the right types, since those are the ones that get stored."""
    for holder, key in rng.sample(list(places(keys)), rng.randint(1, 4)):
        like = {int: NUMBERS, float: REALS, str: TEXTS}.get(type(holder[key]), [holder[key]])
        holder[key] = rng.choice(like if rng.random() < 0.95 else ANY)
    with contextlib.suppress(OverflowError):
        if rng.random() < 0.7:
            return topic, msgpack.packb(keys)
    return topic, json.dumps(keys).encode()


@pytest.fixture
def monitor(own, database_url):
    database = own(Database(database_url))
    workers = Workers(database, Work(broker=None, commands=True))
    return database, own(Server(application(database, None, workers), "127.0.0.1", 0)).url[:-1]


def assert_all_is_shown(database, url, marker):
    put(database, status(marker, [f"news-{marker}"], "s/good"), now=time.time())
    for route in ("/", "/alarms?past=true", "/api/alarms.csv"):
        code, text = ask(url + route)
        assert code == 200 and f"news-{marker}" in text, route
    for route in ("/api/gateways", "/metrics"):
        code, text = ask(url + route)
        assert code == 200 and '"good"' in text, route
    for route in ("/assets", "/api/assets", "/models", "/compare", "/report?month=1970-01"):
        assert ask(url + route)[0] == 200, route
    for route in ("gateway", "api/gateway", "asset", "api/charts", "api/history.csv"):
        assert ask(f"{url}/{route}?{KEYS}&asset=a")[0] == 200, route


def test_odd_messages_break_no_route_and_hide_no_other_gateway(monitor):
    (database, url), rng = monitor, random.Random(0)
    put(database, summary(1, who=ODD))
    for turn in range(1, 31):
        messages = [odd_message(rng, *whole) for whole in whole_messages(10 * turn)]
        put(database, *rng.sample(messages, len(messages)), now=time.time())
        assert_all_is_shown(database, url, turn)
    counts = read(database, counters.counts)
    assert counts["stored"] > 40 and counts["malformed"] > 10


def test_a_huge_count_and_the_deepest_nesting_that_is_taken_break_nothing(monitor):
    database, url = monitor
    put(database, status(1, ["x"], ODD, depth=10**400, status_period=1e308), summary(1, who=ODD))
    for seq, depth in enumerate(range(700, 1100, 7), 2):
        topic, payload = status(seq, ["x"], ODD, depth=10**400, status_period=1e308)
        put(database, (topic, payload[:-1] + b',"x":' + b"[" * depth + b"]" * depth + b"}"))
    assert_all_is_shown(database, url, 1)
    found = json.loads(ask(f"{url}/api/gateway?{KEYS}")[1])
    assert found["status"] and (found["gateway"]["alarms"], found["gateway"]["state"]) == (
        1,
        "late",
    )


def test_a_message_that_defeats_the_monitor_is_kept_and_holds_up_no_other(monitor, monkeypatch):
    database, take = monitor[0], TrackedGateway.take
    monkeypatch.setattr(
        TrackedGateway, "take", lambda self, *a: 1 / (self.row["name"] != "odd") and take(self, *a)
    )
    put(database, summary(1), summary(1, 5.0, who=ODD), summary(2), summary(3, 1.0, ["x"]))
    assert read(database, counters.counts) == {"stored": 3, "malformed": 1}
    assert standing(database) == ["x"]
    number = read(database, lookup.find_gateway, "s", "odd").id
    assert read(database, history, number, "a", (0, 60))["value"].value == [5]


def test_a_fault_of_ours_is_not_shown_as_a_missing_page(monitor, monkeypatch):
    monkeypatch.setattr(counters, "counts", lambda _: {}["absent"])
    assert ask(monitor[1])[0] == 500
