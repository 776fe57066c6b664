import numpy as np
import pytest

from firmware_py.control.pid import Gains, Pid, tuned


def closed_loop(gains, setpoints, gain=2.0, dead=4, limits=(-99, 99, 99)):
    """A lag of 10 steps behind a dead time. Returns the outputs and the measurements."""
    pid, level, outputs, levels = Pid(*limits), 0.0, [0.0] * dead, []
    pid.start(0.0, 0.0, 0.0)
    for k, setpoint in enumerate(setpoints):
        outputs.append(pid.step(gains(k), setpoint, level))
        level += (gain * outputs[-1 - dead] - level) * (1 - np.exp(-0.1))
        levels.append(level)
    return np.array(outputs[dead:]), np.array(levels)


@pytest.mark.parametrize(("gain", "dead"), [(2.0, 4), (-0.01, 15), (300.0, 0)])
def test_gains_from_a_step_response_settle_a_step_quickly_with_little_overshoot(gain, dead):
    response = gain * (1 - np.exp(-0.1 * np.maximum(np.arange(500) - dead, 0)))
    gains = tuned(response)
    _, levels = closed_loop(lambda _: gains, np.ones(300), gain, dead, (-1e9, 1e9, 1e9))
    assert levels.max() < 1.02
    assert np.abs(levels[4 * dead + 10 :] - 1).max() < 0.05


def test_a_response_that_does_not_settle_gives_no_gains():
    with pytest.raises(ValueError, match="does not settle"):
        tuned(np.arange(500.0))


def test_a_change_of_gains_does_not_bump_the_output():
    pid = Pid(0, 100, 100)
    pid.start(40.0, 50.0, 45.0)
    assert pid.step(Gains(1, 1000, 2), 50, 45) == pytest.approx(40.005)
    assert pid.step(Gains(8, 1000, 5), 50, 45) == pytest.approx(40.045)


def test_after_a_long_time_at_its_limit_it_leaves_at_once_and_keeps_its_rate():
    outputs, levels = closed_loop(
        lambda _: Gains(0.5, 10), [50] * 500 + [1] * 200, limits=(0, 2, 0.5)
    )
    assert outputs[499] == 2
    assert outputs[500] == 1.5
    assert np.abs(np.diff(outputs)).max() <= 0.5
    assert levels[-1] == pytest.approx(1, abs=0.01)


def test_advice_that_nobody_takes_does_not_wind_up():
    pid = Pid(0, 100, 100)
    pid.start(40.0, 50.0, 45.0)
    advice = [pid.step(Gains(2, 10), 50, 45, actual=40) for _ in range(500)]
    assert advice[-1] == pytest.approx(40 + 2 * 5)
