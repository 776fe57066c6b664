"""Limits on outputs, and the priority of every alarm."""

import numpy as np
import pytest

from edge_agent.assets.summary import Summariser
from edge_agent.common.errors import InputError
from tests.support.lab_bench import LAB_FAMILIES, Bench
from tests.support.lag_assets import OUTPUTS

OVER = ("over", "limit")


def quick_bench(folder, **keys):
    """Its estimate is the level of that very step, to within 0.2."""
    return Bench(folder, "fusion", process_variance=100, adapt=False, **keys)


def stands_at(bench, levels):
    standing = []
    for level in levels:
        bench.run(level=level)
        standing.append(int(OVER in bench.alarms))
    return standing


def test_an_alarm_waits_for_its_delay_and_ends_beyond_its_dead_band(tmp_path):
    bench = quick_bench(tmp_path, limits={"over": {"high": 9, "delay": "3s", "deadband": 2}})
    levels = [5, 10, 10, 10, 8, 10, 10, 10, 10, 8, 10, 8, 6, 8, 10]
    assert stands_at(bench, levels) == [0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 0, 0, 0]


def test_a_low_limit_is_its_mirror(tmp_path):
    bench = quick_bench(tmp_path, limits={"over": {"low": 1, "high": 9, "deadband": 2}})
    assert stands_at(bench, [5, 2, 0, 2, 4, 2]) == [0, 0, 1, 1, 0, 0]


def test_a_restart_keeps_the_delay_and_the_alarm_and_a_gap_starts_the_delay_again(tmp_path):
    bench = quick_bench(tmp_path, limits={"over": {"high": 9, "delay": 3, "deadband": 2}})
    stands_at(bench, [10, 10, 10])
    bench.steps += 1000
    assert stands_at(bench, [10, 10]) == [0, 0]
    bench.restart()
    assert stands_at(bench, [10, 10]) == [0, 1]
    bench.restart(limits=bench.table["limits"] | {"another": {"low": 0}})
    assert stands_at(bench, [8]) == [1]
    bench.restart(limits={})
    assert [event.kind for event in bench.events if event.source == "over"] == [
        "alarm",
        "alarm_cleared",
    ]
    assert not {"checkpoint_set_aside", "part_restarted"} & {event.kind for event in bench.events}


@pytest.mark.parametrize("family", LAB_FAMILIES)
def test_a_limit_sees_the_output_after_the_labs_correction(tmp_path, family):
    bench = Bench(tmp_path, family)
    level = bench.settle()
    bench.restart(limits={"over": {"of": OUTPUTS[family], "high": 1.25 * level}})
    bench.run()
    assert OVER not in bench.alarms
    bench.sample(1.5 * level, confirm=True)
    assert OVER in bench.alarms
    assert bench.cells["x.quality"] == "live"


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"limits": {"over": {"high": 1}}}, "medium"),
        ({"limits": {"over": {"high": 1}}, "priority": "low"}, "low"),
        ({"limits": {"over": {"high": 1, "priority": "low"}}, "priority": "high"}, "low"),
        ({"limits": {"over": {"high": 1, "priority": "high"}, "also": {"high": 2}}}, "high"),
    ],
)
def test_the_priority_is_in_the_event_the_summary_and_the_columns(tmp_path, keys, expected):
    bench = quick_bench(tmp_path, **keys)
    bench.run(level=0)
    assert bench.cells["x.priority"] == ""
    bench.run(level=5)
    summariser = Summariser(bench.asset, 60)
    summariser.add(bench.now, None)
    summary = summariser.close({})
    event = next(event for event in bench.events if event.source == "over")
    assert event.priority == summary.alarms[0].priority == summary.priority == expected
    assert bench.cells["x.priority"] == expected


def test_a_diagnosis_takes_a_limit_on_its_score_and_is_more_urgent_as_that_rises(tmp_path):
    limits = {"over": {"of": "score", "high": 2}}
    bench = Bench(tmp_path, "diagnosis", limits=limits)
    bench.run(100)
    assert not bench.alarms
    priorities = []
    for b in 5 + np.geomspace(0.1, 3, 150) + np.random.default_rng(0).normal(0, 0.08, 150):
        bench.run(b=b)
        priorities += [alarm.priority for alarm in bench.asset.alarms if alarm.source != "over"]
    assert list(dict.fromkeys(priorities)) == ["low", "medium", "high"]
    assert OVER in bench.alarms and not bench.asset.resets


def test_an_edited_priority_is_told_for_an_alarm_that_stands(tmp_path):
    bench = quick_bench(tmp_path, limits={"over": {"high": 1}})
    bench.run()
    bench.restart(priority="high")
    told = [(event.kind, event.priority) for event in bench.events if event.source == "over"]
    assert told == [("alarm", "medium"), ("alarm_priority", "high")]


@pytest.mark.parametrize(
    ("limit", "said"),
    [
        ({"of": "valve", "high": 1}, "did you mean 'value'"),
        ({"delay": 3}, "give low, high or both"),
        ({"low": 1, "high": 2, "deadband": 1}, "deadband must be less"),
        ({"high": 1, "priority": "urgent"}, "urgent"),
        ({"state": "value", "high": 1}, "only a neural asset"),
    ],
)
def test_a_limit_that_cannot_work_is_refused_by_name(tmp_path, limit, said):
    with pytest.raises(InputError, match=f"(?s)limits.over.*{said}"):
        quick_bench(tmp_path, limits={"over": limit})
