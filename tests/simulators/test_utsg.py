import dataclasses

import numpy as np
import pytest
from iapws import IAPWS97

from simulators.utsg import Utsg, water
from simulators.utsg.physics import SteamGenerator
from simulators.utsg.plant import at_rest


@pytest.mark.parametrize("pressure", [5.0, 6.2, 7.0, 7.6, 9.0])
def test_saturated_water_and_steam_match_iapws(pressure):
    liquid, steam = IAPWS97(P=pressure, x=0), IAPWS97(P=pressure, x=1)
    wanted = (liquid.T - 273.15, liquid.rho, steam.rho, liquid.h, steam.h)
    assert water.saturation(pressure) == pytest.approx(wanted, rel=5e-4)


def test_feed_and_primary_water_match_iapws():
    for t in (60, 150, 230):
        assert water.feed_enthalpy(t) == pytest.approx(IAPWS97(P=7, T=t + 273.15).h, abs=1)
    for t, p in ((290, 15.0), (326, 15.5), (310, 16.0)):
        assert water.primary_enthalpy(t, p) == pytest.approx(IAPWS97(P=p, T=t + 273.15).h, abs=1)


def test_mass_and_energy_balance_through_a_transient():
    generator = SteamGenerator(rest := at_rest(50))
    moved = dataclasses.replace(rest, steam=rest.steam + 30, feed=rest.feed - 10)
    (mass, energy), heat = generator.contents(), 0.0
    for _ in range(400):
        steam = water.saturation(generator.pressure).steam_enthalpy
        generator.advance(0.25, moved)
        feed = water.feed_enthalpy(moved.feed_temperature)
        energy += 0.25 * (generator.heat + moved.feed * feed - moved.steam * steam)
        heat += 0.25 * generator.heat
    assert generator.contents()[0] - mass == pytest.approx(-40 * 100, rel=0.01)
    assert abs(generator.contents()[1] - energy) < 0.002 * heat


def levels(power, **changes):
    generator = SteamGenerator(rest := at_rest(power))
    moved = dataclasses.replace(rest, **{k: getattr(rest, k) + v for k, v in changes.items()})
    return np.array([generator.advance(1.0, moved) or generator.level for _ in range(900)])


def test_more_steam_swells_the_level_first_most_at_low_power_and_then_empties_it():
    low, high = levels(5, steam=5), levels(100, steam=5)
    assert low.max() > 3 * high.max() > 0
    assert low[-1] < -20 and high[-1] < -20


def test_less_steam_shrinks_the_level_first_and_then_floods_it():
    level = levels(5, steam=-5)
    assert level.min() < -3 and level[-1] > 20


@pytest.mark.parametrize("power", [5, 15, 50, 90])
def test_the_controller_brings_the_level_back_after_a_step(power):
    plant = Utsg(np.random.default_rng(0))
    steps = [{"power": power * (1.1 if k > 20 else 1), "feed": np.nan} for k in range(2500)]
    level = np.array([plant.step(each, {})["level"] for each in steps])
    assert np.abs(level).max() < 25 and abs(level[-300:].mean()) < 2.5
