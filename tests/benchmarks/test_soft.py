"""What a soft sensor, and a lab correction, cost the gateway at each step."""

import numpy as np
import pytest

from firmware_py import LateSample, Monitor
from firmware_py.soft import Lab, LabCorrection, SoftSensor
from recipes.neural import simulated_rows
from tests.support.neural import FROZEN, neural
from tests.support.soft import kiln, kiln_fit
from tests.support.timing import quickest

pytestmark = pytest.mark.study
STEPS = 1000


def test_a_soft_sensors_step_and_a_corrections_beside_a_neural_filters():
    (inputs, truth), rows, none = kiln(1, STEPS), simulated_rows("utsg", 1, STEPS), np.zeros(0)

    def soft(results):
        monitor = Monitor(SoftSensor(kiln_fit().details.model, Lab("lab", 20)))
        for row, lab in zip(inputs, truth.tolist(), strict=True):
            monitor.step(none, row, 1, [LateSample(lab, 0)] * results)

    def generator(corrected):
        own = neural("utsg", FROZEN)
        correction = LabCorrection(own.signals, "void", Lab("lab", 600)) if corrected else None
        monitor = Monitor(own, correction=correction)
        for given, readings in zip(rows.inputs, rows.readings, strict=True):
            monitor.step(readings, given)

    works = (lambda: soft(0), lambda: soft(1), lambda: generator(False), lambda: generator(True))
    step, learning, alone, corrected = 1e6 / STEPS * quickest(*works)
    print(f"\na soft step {step:.0f} us, and a result {learning - step:.0f} us more")
    print(f"a neural step {alone:.0f} us, and {corrected:.0f} us with a correction")
    assert step < alone and corrected < 1.5 * alone
