import numpy as np
import pytest

from firmware_py.dbn import Discrepancy, Network, NetworkError, NetworkFilter

STRAYS = Discrepancy({"x": 2.0}, steps=10)


def lag():
    net = Network()
    net.input("u")
    net.linear("x", {"x_prev": 0.9, "u": 0.1}, noise=0.1, start=(0, 1))
    net.sensor("y", "x", 0.2)
    return net


def step(tracker, read):
    tracker.predict(np.ones(1))
    tracker.update(np.ones(1), np.array([read]))
    return tracker.estimate()


def test_the_band_widens_only_while_the_sensor_is_out_and_no_estimate_moves():
    plain, wide = NetworkFilter(lag()), NetworkFilter(lag(), discrepancy=STRAYS)
    for unread in (0, 0, 1, 2, 3, 4):
        theirs, ours = step(plain, not unread), step(wide, not unread)
        assert ours.mean == theirs.mean
        assert ours.sd**2 - theirs.sd**2 == pytest.approx(4 * (1 - np.exp(-unread / 10)))
    assert step(wide, True).sd < 0.2


def test_the_time_without_readings_outlives_a_restart_and_widens_a_forecast():
    before, after = (NetworkFilter(lag(), discrepancy=STRAYS) for _ in range(2))
    for _ in range(20):
        step(before, False)
    after.restore(before.snapshot())
    assert step(after, False).sd == step(before, False).sd
    step(after, True)
    assert after.forecast(50).sd[-1, 0] == pytest.approx(2, rel=0.02)


def test_a_discrepancy_of_an_unknown_variable_is_refused():
    with pytest.raises(NetworkError, match="discrepancy has the variable 'z'"):
        NetworkFilter(lag(), discrepancy=Discrepancy({"z": 1.0}, 10))
