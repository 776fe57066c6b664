import math

import numpy as np
import pytest

from edge_agent.assets.columns import Columns
from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.site.file import site_from
from edge_agent.state import checkpoint

LAB = {"tag": "lab", "sampled_at": "at", "variance": 0.01, "max_delay": 1000}


def engine(tmp_path, running=None, **keys):
    asset = {"estimator": "fusion", "period": 10, "process_variance": 1e-3}
    asset |= {"sensors": {"a": {"variance": 0.01}, "b": {"variance": 0.01}}, **keys}
    asset["running"] = running or {"tag": "fan", "above": 0.5, "settle": 50}
    return Engine(site_from({"assets": {"x": asset}}, tmp_path / "site.toml"))


def night():
    """A plant at 20 that stops from 300 to 600 s, when its sensors read nonsense until 650."""
    rng = np.random.default_rng(0)
    for time in range(0, 1000, 10):
        a, b = (-40, 300) if 300 <= time < 650 else 20 + rng.normal(0, 0.1, 2)
        yield time, {"a": a, "b": b, "fan": float(not 300 <= time < 600)}


def table(site, rows):
    columns = Columns(site.assets["x"])
    return {
        time: dict(zip(columns.names, columns.cells(site.step(time, values)[0]), strict=True))
        for time, values in rows
    }


def test_a_stopped_plant_has_no_estimate_and_no_alarm_and_resumes_once_settled(tmp_path):
    rows = table(engine(tmp_path), night())
    for time, row in rows.items():
        state = "stopped" if 300 <= time < 600 else "settling" if 600 <= time < 650 else "running"
        assert (row["x.state"], row["x.alarm"], row["x.alarms"]) == (state, 0, "")
        if state == "running":
            assert row["x.value"] == pytest.approx(20, abs=0.3)
        else:
            assert math.isnan(row["x.value"])
            assert row["x.a.status"] == state


def test_a_stop_is_to_the_estimator_what_a_gap_in_the_log_is(tmp_path):
    gapped = [(time, values) for time, values in night() if not 300 <= time < 650]
    assert table(engine(tmp_path), night())[990] == table(engine(tmp_path), gapped)[990]


@pytest.mark.parametrize("restart_at", [310, 620])
def test_a_restart_in_a_stop_or_while_settling_changes_nothing(tmp_path, restart_at):
    rows, before, after = list(night()), engine(tmp_path), engine(tmp_path)
    table(before, rows[: restart_at // 10])
    assert checkpoint.unpack(checkpoint.pack(before.assets), after.assets, restart_at) == []
    resumed, unbroken = table(after, rows[restart_at // 10 :]), table(engine(tmp_path), rows)
    assert repr(resumed) == repr({time: unbroken[time] for time in resumed})


def test_each_change_of_state_is_an_event_and_an_alarm_ends_with_the_stop(tmp_path):
    site = engine(tmp_path)
    rows = [(time, {k: v for k, v in row.items() if k != "b"}) for time, row in night()]
    events = [event for row in rows[:65] for event in site.step(*row)[0].events]
    assert [(each.time, each.kind, each.reason) for each in events] == [
        (100, "alarm", "no_data"),
        (300, "state", "stopped"),
        (300, "alarm_cleared", "no_data"),
        (600, "state", "settling"),
    ]


def test_a_result_drawn_before_a_stop_is_used_after_it_and_one_drawn_in_it_is_not(tmp_path):
    site, events, used = engine(tmp_path, reference=LAB), [], []
    results = {400: {"lab": 20.1, "at": 250}, 700: {"lab": 20.2, "at": 500}}
    for time, values in night():
        (outcome,) = site.step(time, values | results.get(time, {}))
        events += [(each.time, each.kind) for each in outcome.events]
        used += [time] if outcome.report and outcome.report.status[-1] == 0 else []
    assert used == [650]
    assert (700, "sample_rejected") in events


def test_a_running_tag_that_falls_silent_keeps_the_state_and_raises_its_own_alarm(tmp_path):
    rows = [(t, row if t <= 300 else {"a": 0, "b": 0}) for t, row in night()]
    last = table(engine(tmp_path), rows)[990]
    assert (last["x.state"], last["x.alarm"]) == ("stopped", 1)
    assert "fan" in last["x.alarms"]


def test_below_is_for_a_tag_that_rises_at_rest(tmp_path):
    site = engine(tmp_path, {"tag": "b", "below": 100})
    assert [table(site, [row])[row[0]]["x.state"] for row in night()].count("stopped") == 35


@pytest.mark.parametrize(
    ("running", "said"), [({"tag": "fan"}, "above or below"), ({"above": 1}, "'tag' is required")]
)
def test_a_condition_that_says_too_little_is_refused(tmp_path, running, said):
    with pytest.raises(InputError, match=f"assets.x.running: .*{said}"):
        engine(tmp_path, running)
