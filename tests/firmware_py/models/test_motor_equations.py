import dataclasses

import numpy as np
import pytest

from tests.support.motors import another_motor, watched


def test_a_pump_five_per_cent_off_is_within_the_band_and_a_real_fault_is_still_named():
    """A run's errors last as long as it does, so one run is one draw from the band."""
    within = []
    for seed in range(7, 11):
        rows = another_motor(seed, 700, lambda k: {"winding_fault": 0.4 * (k >= 500)}, _PUMP=0.95)
        errors, sd, alarms = watched(rows)
        within.append(np.abs(errors) < 2 * sd)
        assert sd[499, 0] < 0.15
        assert list(alarms) == ["winding_fault"] and 500 < alarms["winding_fault"] < 650
    assert np.mean(within) > 0.9


def test_rounding_in_the_readings_stays_rounding_in_the_estimates():
    """Else two kinds of processor would not agree on a replay."""
    rows = another_motor(0, 100)
    rounded = dataclasses.replace(rows, readings=np.nextafter(rows.readings, np.inf))
    assert watched(rounded)[0] == pytest.approx(watched(rows)[0], abs=1e-10)
