import pytest

from firmware_py.fusion import FusionModel, Sensor, efficiency, random_walk

ONE = Sensor("one", 1.0)


def gain(ratio, *added):
    return efficiency(FusionModel(random_walk(ratio), (ONE,)), *added)


@pytest.mark.parametrize(("ratio", "expected"), [(0.01, 2.1022), (1, 2.9841), (100, 3.9707)])
def test_four_equal_sensors_give_the_closed_form_of_eqs_28_to_31(ratio, expected):
    assert gain(ratio, ONE, ONE, ONE) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("count", [2, 4, 9])
def test_the_factor_runs_from_the_root_of_n_to_n(count):
    assert gain(1e6, *[ONE] * (count - 1)) == pytest.approx(count, rel=1e-4)  # eq. 32
    assert gain(1e-5, *[ONE] * (count - 1)) == pytest.approx(count**0.5, rel=5e-3)  # eq. 33


def test_a_delayed_sensor_helps_only_as_far_as_the_process_can_be_predicted():
    gains = [gain(0.01, Sensor("late", 0.1, delay_steps=delay)) for delay in (0, 2, 10, 60)]
    assert gains == sorted(gains, reverse=True)
    assert gains[1] > 1.5
    assert gains[-1] == pytest.approx(1, abs=1e-3)
    assert gain(1e4, Sensor("late", 0.1, delay_steps=2)) == pytest.approx(1, abs=1e-3)


def test_a_multirate_sensor_helps_even_with_no_process_knowledge():
    # One step in five has the variance 1/11, and the other four have 1.
    assert gain(1e6, Sensor("slow", 0.1, period_steps=5)) == pytest.approx(5 / (4 + 1 / 11), 1e-4)
