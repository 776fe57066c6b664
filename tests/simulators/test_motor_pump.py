import numpy as np
import pytest

from simulators.motor_pump import MotorPump


def settled(load=100, **faults):
    plant = MotorPump(np.random.default_rng(0))
    return [plant.step({"voltage": 200, "load": load}, faults) for _ in range(1500)][-1]


def test_at_rest_the_armature_takes_the_whole_voltage():
    at = settled()
    assert at["resistance"] * at["current"] + at["flux"] * at["speed"] == pytest.approx(200, 1e-3)


def test_more_load_draws_more_current_and_warms_the_armature():
    light, heavy = settled(50), settled(120)
    assert heavy["current"] > 1.5 * light["current"] and heavy["speed"] < light["speed"]
    assert heavy["resistance"] > 1.05 * light["resistance"]


def test_each_fault_moves_its_own_constant():
    healthy, wound, weak = settled(), settled(winding_fault=0.3), settled(flux_loss=0.2)
    assert wound["cold_resistance"] / healthy["cold_resistance"] == pytest.approx(1.3)
    assert weak["flux"] / healthy["flux"] == pytest.approx(0.8) and weak["speed"] > healthy["speed"]
