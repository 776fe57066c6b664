import itertools
import math

import numpy as np
import pytest

from simulators.evaporator import Evaporator
from simulators.evaporator.mixture import AMBIENT, bubble_point, heat_capacity, vapour_enthalpy
from simulators.petri import Net, Transition

MEASURED = [
    (0.1, 0.418, 87.7),
    (0.3, 0.665, 78.0),
    (0.5, 0.779, 73.1),
    (0.7, 0.87, 69.3),
    (0.9, 0.958, 66.0),
]


@pytest.mark.parametrize(("x", "y", "celsius"), MEASURED)
def test_the_equilibrium_is_at_the_measured_points(x, y, celsius):
    kelvin, vapour = bubble_point(x)
    assert kelvin - 273.15 == pytest.approx(celsius, abs=0.5)
    assert vapour == pytest.approx(y, abs=0.01)


def batch(steps, **faults):
    plant = Evaporator(np.random.default_rng(0))
    rows = [plant.step({}, faults) for _ in range(steps)]
    return plant, {key: np.array([row[key] for row in rows]) for key in rows[0]}


def test_the_recipe_cycles_between_its_holdups_until_the_methanol_is_pure_and_starts_again():
    _, log = batch(11_500)
    assert [phase for phase, _ in itertools.groupby(log["phase"])][:14] == [0, 1, 2] * 4 + [3, 0]
    assert log["methanol"][log["phase"] == 3] == pytest.approx(0.95, abs=1e-6)
    assert (log["holdup"].min(), log["holdup"].max()) == pytest.approx((200, 800), abs=1e-4)


@pytest.mark.parametrize("rows", [slice(200, 500), slice(560, 600), slice(700, 1300)])
def test_mass_and_energy_balance_while_boiling_cooling_and_feeding(rows):
    plant, log = batch(1300)
    x, kelvin, holdup, feed, vapour, heat = (
        log[key][rows] for key in ("methanol", "temperature", "holdup", "feed", "vapour", "heat")
    )
    y = np.array([bubble_point(each)[1] for each in x])
    energy = (plant.constants["metal"] + holdup * heat_capacity(x)) * (kelvin - AMBIENT)
    for held, gain, scale in (
        (holdup, feed - vapour, 100),
        (holdup * x, 0.99 * feed - y * vapour, 100),
        (energy, heat - vapour * vapour_enthalpy(y, kelvin), np.abs(heat).sum() * 10),
    ):
        assert held[-1] - held[0] == pytest.approx(np.trapezoid(gain, dx=10), abs=1e-3 * scale)


def test_a_sensor_that_reads_high_stops_the_feed_early():
    assert batch(1400, holdup_reads_high=50)[1]["holdup"].max() == pytest.approx(750)


def test_a_net_locates_a_state_event_and_then_a_time_event_within_its_steps():
    places = {
        "filling": lambda v: v.update(d_level=1.0),
        "resting": None,
        "draining": lambda v: v.update(d_level=-2.0),
    }
    transitions = [
        Transition(("filling",), ("resting",), lambda v: v["level"] - math.pi),
        Transition(("resting",), ("draining",), after_s=2.5),
    ]
    net = Net(places, transitions, ["filling"], {"level": 0.0})
    assert net.advance(7.0, {})["level"] == pytest.approx(math.pi - 2 * (7 - math.pi - 2.5))
    with pytest.raises(ValueError, match="no place fill"):
        Net(places, transitions, ["fill"], {})
