import numpy as np

from simulators.rwgs import Rwgs
from tests.support.rwgs import from_the_simulator


def test_carbon_hydrogen_and_oxygen_are_conserved_through_every_mode():
    plant = Rwgs(np.random.default_rng(0))

    def unaccounted():
        return np.array(plant.loops.atoms()) - plant.loops.fed + plant.loops.left

    plant.step({**plant.inputs, "first_level": 78}, {})
    before = unaccounted()
    for k in range(1500):
        modes = {
            "co2_on": not 300 < k < 500,
            "electrolyser": k > 700,
            "compressor": not 900 < k < 950,
        }
        plant.step({**plant.inputs, **modes}, {"leak": 0.5 * (k > 1200)})
    assert min(plant.loops.left) > 20
    np.testing.assert_allclose(unaccounted(), before, atol=1e-7)


def test_a_tenth_reacts_and_emptying_the_tank_drops_the_pressure():
    truth, read = from_the_simulator(0, 700, lambda _: {"first_level": 77})
    assert 0.08 < truth["reacted"][0] / (truth["feed_flow"] * truth["co2_fraction"])[0] < 0.12
    first, last = truth["drain"].nonzero()[0][[0, -1]]
    assert truth["pressure"][last] < truth["pressure"][first] - 8
    assert np.std(read["P3"] - truth["pressure"]) > 4 * np.std(read["P5"] - truth["shell"])
    assert np.std(read["LL5"] - truth["level"]) > 1.5
    assert np.mean(read["R8"] / truth["feed_flow"]) < 0.95


def test_without_co2_the_flows_fall_and_then_rise_as_hydrogen_takes_over():
    truth, _ = from_the_simulator(0, 1500, lambda k: {"co2_on": k < 10})
    flow = truth["feed_metered"]
    assert flow.min() < 0.98 * flow[0] < 1.1 * flow[0] < flow[-1]
    assert truth["h2_fraction"][-1] > 0.75


def test_the_pipe_does_not_ring_when_the_compressor_stops():
    truth, _ = from_the_simulator(0, 200, lambda k: {"compressor": k < 10})
    assert 0 < truth["feed_flow"][100:].min() < truth["feed_flow"][100:].max() < 2.5
