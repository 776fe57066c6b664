"""What is found in logs whose making is known."""

import dataclasses
import json
import math

import numpy as np
import pytest

from edge_agent.common.tidy_log import Log
from tests.support.chiller import PERIOD, START, chiller
from tools.inspection import InspectOptions, inspect_log


def look(log, **options):
    found = inspect_log(log, InspectOptions(**options)).findings
    return json.loads(json.dumps(found, allow_nan=False))


def log_of(**columns):
    values = np.column_stack(list(columns.values())).astype(float)
    return Log("log", 60.0 * np.arange(len(values)), tuple(columns), values, False)


@pytest.mark.parametrize("warm_up", [0, 300, 900, 2400])
@pytest.mark.parametrize("seed", range(3))
def test_the_settling_time_is_about_when_the_start_has_faded_into_the_noise(seed, warm_up):
    running = look(chiller(seed, warm_up=warm_up))["running"]
    assert (running["tag"], running["above"]) == ("run", 0.5)
    assert math.log(20 / 2) * warm_up <= running["settle"] <= math.log(20 / 0.2) * warm_up + 180


def test_a_flag_that_is_on_while_the_plant_is_stopped_is_not_taken_for_its_run_signal():
    log = chiller()
    log.values[:, 0] = 1 - log.values[:, 0]
    assert look(log)["running"]["tag"] in ("power", "current")


def test_the_run_signal_is_found_though_the_chosen_rows_have_no_stop():
    found = look(chiller(), from_=START + 10 * 3600, to=START + 20 * 3600)
    assert found["running"]["tag"] == "run" and "--running 'run>0.5'" in found["commands"][0]


def test_gaps_and_frozen_stretches_are_found_at_their_times_and_stops_are_neither():
    log = chiller()
    log.values[1700:1800, log.tags.index("oil")] = 47.0
    found = look(log.part((np.arange(len(log.time)) // 500) != 8))
    assert found["gaps"] == [[START + 3999 * PERIOD, START + 4500 * PERIOD]]
    span = [START + 1700 * PERIOD, START + 1799 * PERIOD]
    assert {tag: keys["frozen"] for tag, keys in found["tags"].items() if keys["frozen"]} == {
        "oil": [span]
    }
    assert "--leave-out 2024-06-03T08:40:00Z..2024-06-03T11:58:00Z" in found["commands"][0]


def test_the_lab_relates_to_the_load_at_the_time_of_sampling_and_not_to_the_wind():
    found = look(chiller(), reference="lab")
    related = {keys["tag"]: keys for keys in found["lab"]["related"]}
    assert found["lab"]["sampled_at"] == "drawn"
    assert related["power"]["correlation"] > 0.9 and related["power"]["lag"] == 0
    assert not related["vane"]["clear"]
    assert any({"power", "current"} <= set(group) for group in found["together"])


def test_unrelated_slow_signals_are_seldom_said_to_relate_to_the_lab():
    rng = np.random.default_rng(0)
    walks = {f"x{n}": np.cumsum(rng.normal(size=3000)) for n in range(60)}
    lab = np.where(np.arange(3000) % 20, np.nan, np.cumsum(rng.normal(size=3000)))
    related = look(log_of(**walks, lab=lab), reference="lab")["lab"]["related"]
    assert sum(abs(keys["correlation"]) > 0.5 for keys in related) > 10
    assert sum(keys["clear"] for keys in related) <= 3


def test_a_number_is_of_batches_only_if_the_signals_repeat_their_course():
    rng, number = np.random.default_rng(0), np.repeat(np.arange(30), 80)
    age = np.tile(np.arange(80), 30)
    noisy = {name: rng.normal(0, 0.1, len(age)) for name in "abc"}
    courses = {"a": np.sin(age / 20), "b": age / 80, "c": (age > 20) * 5}
    batches = log_of(n=number, k=age // 27, **{name: noisy[name] + courses[name] for name in "abc"})
    found = look(batches)
    assert found["batches"] == {"tag": "n", "count": 30, "duration": 4800, "phase": "k"}
    assert found["running"] is None  # though c rests at zero early in each batch
    assert look(log_of(n=number, **{k: v.cumsum() for k, v in noisy.items()}))["batches"] is None


def test_regimes_are_separate_operating_points_and_not_the_digits_of_a_coarse_sensor():
    rng = np.random.default_rng(0)
    duties = {
        "stepped": np.repeat(rng.choice([40.0, 70, 100], 60), 50),
        "smooth": 70 + 30 * np.sin(np.arange(3000) / 50),
    }
    found = {
        name: look(
            log_of(
                coarse=np.round(duty / 10 + rng.normal(0, 0.3, 3000)),
                flow=duty + rng.normal(0, 1, 3000),
                head=duty**2 + rng.normal(0, 300, 3000),
            )
        )["regimes"]
        for name, duty in duties.items()
    }
    assert found["stepped"] == {"tag": "flow", "levels": pytest.approx([40, 70, 100], abs=0.2)}
    assert found["smooth"] is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [2, 3, 60, 900])
def test_a_log_with_little_in_it_is_described_without_fault(rows):
    log = chiller().part(slice(rows))
    empty = dataclasses.replace(log, values=np.full_like(log.values, np.nan))
    for poor in (log, empty, dataclasses.replace(log, values=np.ones_like(log.values))):
        assert look(poor, reference="lab")["rows"] == rows
        assert f"{rows} rows" in str(inspect_log(poor, InspectOptions()))
