import numpy as np

from tests.support.motors import another_motor, watched


def test_a_pump_five_per_cent_off_is_within_the_band_and_a_real_fault_is_still_named():
    rows = another_motor(7, 700, lambda k: {"winding_fault": 0.4 * (k >= 500)}, _PUMP=0.95)
    errors, sd, alarms = watched(rows)
    assert (np.abs(errors) < 2 * sd).mean() > 0.9 and sd[499, 0] < 0.15
    assert list(alarms) == ["winding_fault"] and 500 < alarms["winding_fault"] < 650
