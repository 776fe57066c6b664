import numpy as np
import pytest

from simulators.heat_exchanger import HeatExchanger
from simulators.heat_exchanger.physics import Exchanger
from simulators.heat_exchanger.plant import FLOWS
from simulators.simulation import Simulation


def test_it_matches_table_1_at_32_percent_steam_with_the_papers_noise():
    for mode, (flow, expected) in enumerate(
        zip(FLOWS, (39.69, 41.68, 44.05, 47.26, 51.40), strict=True), 1
    ):
        simulation = Simulation(HeatExchanger, mode)
        samples = [simulation.step({"water": flow, "steam": 32}) for _ in range(1000)]
        readings, truth = np.array([(s.new["TT201"], s.truth["temperature"]) for s in samples]).T
        assert readings.mean() == pytest.approx(expected, abs=0.5)
        assert np.var(readings - truth) == pytest.approx(0.005, rel=0.15)
        assert {s.truth["mode"] for s in samples} == {mode}
    assert simulation.period == 2


def test_gain_and_dead_time_grow_as_the_flow_falls():
    gains, dead_times = [], []
    for flow in FLOWS:
        plant, rise = Exchanger(32, flow, 25), []
        before = plant.outlet
        for _ in range(600):
            plant.advance(0.5, 37, flow, 25, 0)
            rise.append(plant.outlet - before)
        gains.append(rise[-1])
        dead_times.append(np.argmax(np.array(rise) > 0.01 * rise[-1]))
    assert (np.diff(gains) > 0).all()
    assert (np.diff(dead_times) > 0).all()


def test_the_steady_state_is_that_of_the_energy_balance_and_fouling_lowers_it():
    plant = Exchanger(32, 50, 25)
    capacity, steam = 0.635 * 4.18, 0.0752 * 0.32
    for fouling in (0.0, 0.5):
        plant.advance(900, 32, 50, 25, fouling)
        effectiveness = 1 - (1 + 0.56 / (1 + fouling) / 3 / capacity) ** -3
        over_inlet = steam * (2755 - 4.18 * 25) / (capacity * effectiveness + 4.18 * steam + 0.04)
        assert plant.outlet == pytest.approx(25 + effectiveness * over_inlet, abs=1e-6)


def test_the_plc_follows_a_demand_only_with_the_permissive_and_a_live_heartbeat():
    simulation = Simulation(HeatExchanger, 0)

    def valve(**inputs):
        return simulation.step({"steam": 32, "permissive": 1} | inputs).truth["valve"]

    assert valve(demand=50, heartbeat=1, permissive=0) == 32
    assert valve(demand=50, heartbeat=2) == 50
    assert [valve(demand=51 + k, heartbeat=2) for k in range(7)] == [51, 52, 53, 54, 54, 54, 54]
