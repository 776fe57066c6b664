"""Plants whose health depends on where they run: regimes, seasons, and wander."""

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.support.public_plants import log_of
from tests.support.pump_loop import NOISE, TAGS, alarmed, fitted, monitor_for, pump_log, watched
from tools.fit.diagnosis.findings import signals_table, smallest_biases


def fan_log(seed, speed, bias=0.0):
    """Its pressure goes as the square of its speed, and its power as the cube."""
    rng = np.random.default_rng(seed)
    true = np.column_stack([10 * speed, 20 * speed**2, 30 * speed**3 + bias])
    values = np.column_stack([true + NOISE * rng.normal(size=true.shape), speed])
    return log_of(("flow", "pressure", "power", "speed"), values, 60)


def fan_monitor(speed):
    return monitor_for(fitted(fan_log(0, speed), ("flow", "pressure", "power"), ("speed",)))


@pytest.mark.parametrize("speeds", [[0.3, 0.6, 1.0], np.linspace(0.3, 1.0, 200)])
def test_a_small_fault_shows_on_a_plant_that_is_far_from_linear(speeds):
    rng = np.random.default_rng(1)
    monitor, speed = fan_monitor(rng.choice(speeds, 1500)), rng.choice(speeds, 500)
    reports = watched(monitor, fan_log(1, speed, 6 * NOISE * (np.arange(500) >= 400)))
    assert not alarmed(reports[:400]).any() and alarmed(reports[430:]).all()
    assert reports[-1].diagnosis.suspect == "power"
    errors = [report.diagnosis.expected[2] for report in reports[430:]] - 30 * speed[430:] ** 3
    assert abs(errors.mean()) < NOISE


def test_an_input_between_two_regimes_is_unfamiliar_and_no_fault():
    monitor = fan_monitor(np.random.default_rng(1).choice([0.3, 0.5, 1.0], 1500))
    reports = watched(monitor, fan_log(1, np.full(60, 0.75)))
    assert not alarmed(reports).any()
    assert (reports[-1].diagnosis.verdict, reports[-1].diagnosis.suspect) == ("unfamiliar", "speed")


def bearings_log(seed, weather, hot=0.0):
    """Two bearings share an unmeasured load, and warm faster once the weather is past 20."""
    rng = np.random.default_rng(seed)
    load = lfilter([0.3], [1, -0.95], rng.normal(size=len(weather)))
    both = 30 + load + 0.5 * weather + 0.15 * np.maximum(weather - 20, 0) ** 2
    values = np.column_stack([both, both + 3 + hot]) + 0.1 * rng.normal(size=(len(both), 2))
    return log_of(("front", "back", "weather"), np.column_stack([values, weather]), 600)


@pytest.fixture(scope="module")
def winter():
    weather = np.random.default_rng(0).triangular(5, 12, 24, 3000)
    return fitted(bearings_log(0, weather), ("front", "back"), ("weather",))


def test_in_rare_weather_a_shared_level_may_be_off_but_a_close_relation_may_not(winter):
    warm = np.full(300, 24.0)
    assert alarmed(watched(monitor_for(winter), bearings_log(1, warm))).mean() < 0.05
    assert alarmed(watched(monitor_for(winter), bearings_log(1, warm, hot=2.0)))[30:].all()


def test_the_limits_widen_with_no_step_at_the_edge_of_the_log(winter):
    scores = []
    for weather in np.arange(14.0, 28.0):
        log = bearings_log(1, np.full(15, weather), hot=30.0)
        scores.append(watched(monitor_for(winter), log)[-1].diagnosis.score)
    ratios = np.divide(scores[1:], scores[:-1])
    assert scores[-1] < scores[0] / 10 and 0.3 < ratios.min() <= ratios.max() < 1.1


def test_a_season_spent_in_rare_weather_is_told_once(winter):
    reports = watched(monitor_for(winter), bearings_log(2, np.repeat([12.0, 24.5], [100, 600])))
    (told,) = [notice for report in reports for notice in report.notices]
    assert told.kind == "refit_advised" and "weather" in told.detail
    assert reports[99].diagnosis.unfamiliar_share == 0 < reports[-1].diagnosis.unfamiliar_share


def test_signals_that_wander_do_not_hide_a_fault_in_a_close_relation():
    def log(seed, rows, wander, bias=0.0):
        rng = np.random.default_rng(seed)
        shared = rng.normal(size=rows)
        twins = np.column_stack([shared, shared + bias]) + NOISE * rng.normal(size=(rows, 2))
        loose = rng.normal(size=(rows, 6)) * np.where(wander, 0.1, 1.0)
        loose += wander * np.cumsum(rng.normal(size=(rows, 6)), axis=0)
        return log_of(tuple("abcdefgh"), np.hstack([twins, loose]), 60)

    calm, restless = (fitted(log(0, 1500, wander), tuple("abcdefgh"), ()) for wander in (0, 1))
    widened = smallest_biases(restless.knowledge) / smallest_biases(calm.knowledge)
    assert widened[1] < 2.5 and widened[2:].min() > 10
    assert alarmed(watched(monitor_for(restless), log(1, 100, 1, 10 * NOISE)))[40:].all()


@pytest.mark.parametrize("tag", ["head", "inlet"])
def test_a_bias_shows_from_about_the_size_that_the_fit_states(tag):
    draft = fitted(pump_log(0, 1500))
    stated = smallest_biases(draft.knowledge)[TAGS.index(tag)]
    shares = [
        alarmed(watched(monitor_for(draft), pump_log(1, 250, **{tag: size * stated})))[100:].mean()
        for size in (0.4, 1.4)
    ]
    assert shares[0] < 0.1 and shares[1] > 0.9


def test_at_the_edge_of_the_inputs_it_takes_the_larger_bias_that_the_fit_states(winter):
    header, (_, back) = (table := signals_table(winter)).header, table.rows
    usual, rare = (float(back[header.index(c)]) for c in ("smallest bias seen", "at rare inputs"))
    coldest = np.full(300, winter.knowledge.levels.familiar[0, 0])
    shares = [
        alarmed(watched(monitor_for(winter), bearings_log(1, coldest, hot)))[100:].mean()
        for hot in (usual, 1.4 * rare)
    ]
    assert shares[0] < 0.1 and shares[1] > 0.9
