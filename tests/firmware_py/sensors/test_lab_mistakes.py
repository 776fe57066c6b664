import numpy as np
import pytest

from firmware_py.sensors.lab_mistakes import likely_mistake

STEADY = [90.5, 89.0, 91.2, 90.1, 88.7, 90.0]
SCATTERED = [1.3, 2.1, 1.4, 2.6, 4.4, 2.4, 1.2, 1.0]
ABOUT_ZERO = [0.2, -0.4, 0.1, -0.1, 0.5, -0.3]


@pytest.mark.parametrize(
    ("value", "mean", "sd", "earlier", "expected"),
    [
        (9.03, 90, 1, STEADY, "decimal_point"),
        (9030, 90, 1, STEADY, "decimal_point"),
        (903, 90, 1, [], "decimal_point"),
        (-903, -90, 1, [], "decimal_point"),
        (0.15, 1.8, 0.9, SCATTERED, "decimal_point"),  # though it is within 2 sd
        (47.3, 1.4, 0.9, SCATTERED, "decimal_point"),  # an upset, and mistyped too
        (-9999, 90, 1, [], "missing_code"),
        (float(np.float32(-999.9)), 0, 1, ABOUT_ZERO, "missing_code"),
        (9999, 90, 1, STEADY, "missing_code"),
        (3.4e38, 90, 1, STEADY, "missing_code"),
        (0, 90, 1, STEADY, "missing_code"),
        (-2e6, 90, 1, STEADY, "implausible"),
        (30, 90, 1, STEADY, None),  # these may all be the plant's doing
        (400, 90, 1, STEADY, None),
        (5.4, 1.4, 0.9, SCATTERED, None),
        (4, 0.1, 0.3, ABOUT_ZERO, None),
        (0, 2, 0.3, ABOUT_ZERO, None),
        (999, 980, 3, [], None),
        (9.1, 9, 1, STEADY, None),  # the estimate foresaw it
        (90.3, 900, 1, STEADY, None),  # and here it is the estimate that is out by ten
        (90.3, 9, 1, [9.0, 9.1, *STEADY], None),  # after it has believed two mistakes
    ],
)
def test_a_slip_of_the_hand_is_told_from_a_move_of_the_plant(value, mean, sd, earlier, expected):
    assert likely_mistake(value, mean, sd, np.array(earlier)) == expected


def test_a_series_that_has_gone_stale_does_not_hold_results_for_ever():
    found = [likely_mistake(0.15, 1.8, 0.9, np.array(SCATTERED), held) for held in (2, 3)]
    assert found == ["decimal_point", None]
    assert likely_mistake(9.03, 90, 1, np.array(STEADY), held=50) == "decimal_point"
