import numpy as np
import pytest

from simulators import Instrument
from simulators.instruments import Channel, Fault
from tests.support import polymer


def ramp(steps, *faults, **keys):
    """What an instrument gives for a truth that rises by one each 10 s step."""
    channel = Channel(Instrument("y", "x", **keys), 10.0, np.random.default_rng(0))
    results = [channel.read(10.0 * k, {"x": k}, faults if k >= 5 else ()) for k in range(steps)]
    return np.array([each.get("y", -1.0) for each in results])


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (Fault("bias", 2), [7, 8, 9]),
        (Fault("drift", 2, age_s=1800), [6, 7, 8]),
        (Fault("stuck"), [4, 4, 4]),
        (Fault("dropout"), [np.nan] * 3),
        (Fault("delay", 20), [3, 4, 5]),
        (Fault("quantisation", 4), [4, 8, 8]),
    ],
)
def test_each_fault_does_what_its_name_says(fault, expected):
    np.testing.assert_array_equal(ramp(8, fault), [0, 1, 2, 3, 4, *expected])


def test_noise_and_spikes_have_their_size():
    assert (ramp(4000, Fault("noise", 3)) - np.arange(4000)).std() == pytest.approx(3, rel=0.05)
    assert set((ramp(50, Fault("spike", 9)) - np.arange(50))[5:]) == {-9, 9}


def test_a_slow_analyser_gives_delayed_results_on_its_period():
    assert ramp(8, period_s=30, delay_s=20).tolist() == [0, -1, -1, 1, -1, -1, 4, -1]


def test_a_bias_wanders_but_stays_within_its_limit():
    bias = ramp(5000, wander_sd=0.1, wander_limit=1.0) - np.arange(5000)
    assert 0.9 < np.abs(bias).max() <= 1.0


def test_the_polymer_instruments_are_those_of_table_1():
    truth, readings, labs = polymer.from_the_simulator(0, 20_000)
    for i, column in enumerate(readings.T):
        steps = (~np.isnan(column)).nonzero()[0][10:]
        assert set(np.diff(steps)) == {polymer.PERIOD[i]}
        change = np.diff(column[steps] - truth[steps - polymer.DELAY[i]])
        assert -np.mean(change[1:] * change[:-1]) == pytest.approx(polymer.VARIANCE[i], rel=0.1)
    waits = [(arrives - drawn) / 2 for arrives, (drawn, _) in labs.items()]
    assert 30 <= min(waits) < max(waits) <= 91
    assert len(labs) == pytest.approx(20_000 / 120, rel=0.05)
    errors = [value - truth[drawn] for drawn, value in labs.values()]
    assert np.var(errors) == pytest.approx(2e-2, rel=0.3)
