"""Settings and readings at the ends of what a number can hold."""

from pathlib import Path

import numpy as np
import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.site.file import site_from


def engine(sensors, **keys):
    asset = {"estimator": "fusion", "period": 1, "process_variance": 1, "sensors": sensors}
    return Engine(site_from({"assets": {"x": asset | keys}}, Path("site.toml")))


@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize(
    "key", ["variance", "bias_variance", "bias_sd", "bias_limit", "gain", "process_variance"]
)
def test_a_setting_of_any_size_is_refused_or_never_resets_the_asset(key, alone):
    rng, accepted = np.random.default_rng(0), 0
    for size in (1e-320, 1e-300, 1e-100, 1e-9, 1e9, 1e13, 1e20, 1e100, 1e160, 1e300, 1e308):
        own, keys = ({}, {key: size}) if key == "process_variance" else ({key: size}, {})
        sensors = {"a": {"variance": 1} | own} | ({} if alone else {"b": {"variance": 1}})
        try:
            running = engine(sensors, **keys)
        except InputError as error:
            assert key in str(error)
            continue
        for time in range(15):
            running.step(time, {"a": 10 + rng.normal(), "b": 10 + rng.normal()})
        assert not running.assets["x"].resets, size
        accepted += 1
    assert accepted >= 3


def test_a_huge_jump_that_every_sensor_agrees_on_is_followed_and_told_once():
    running, rng, told = (
        engine({tag: {"variance": 10} for tag in "abc"}),
        np.random.default_rng(0),
        [],
    )
    for time, level in enumerate([1000] * 30 + [1040] * 30 + [0, 1000] * 5):
        (outcome,) = running.step(time, {tag: level + rng.normal(0, 3) for tag in "abc"})
        told += [time for event in outcome.events if event.kind == "jump"]
        assert abs(outcome.report.estimate.mean[0] - level) < 15
    assert told == [60]
