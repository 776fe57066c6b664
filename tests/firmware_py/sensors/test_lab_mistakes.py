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
        (48.6, 1.9, 0.47, [1.7, 1.6, 1.8, 1.2, 2.8, 1.1], "decimal_point"),  # a larger upset
        (36.8, 2.0, 0.6, [1.95, 1.67, 1.65, 2.08, 2.08], "decimal_point"),  # after a quiet spell
        (47.3, 4.1, 2.4, [4.7, 4.7, 1.4], "decimal_point"),  # among an asset's first results
        (16, 1.47, 0.89, [], "decimal_point"),
        (0.0072, 0.056, 0.025, [0.049, 0.032, 0.021, 0.019], "decimal_point"),  # on a steep rise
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
        (20, 0.3, 1, [], None),  # an estimate that may be zero has no size to go by
        (2000, 90, 1, STEADY, None),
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


def test_a_plant_that_goes_back_to_a_level_ten_times_higher_is_followed_in_the_end():
    earlier = np.array([0.05, 0.052, 0.048, 0.05, 0.11, 0.3, 0.55, 0.6])
    found = [likely_mistake(0.5, 0.05, 0.01, earlier, held) for held in (0, 2, 3)]
    assert found == ["decimal_point", "decimal_point", None]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("factor", [2, 3, 4, 5, 1 / 2, 1 / 3, 1 / 4, 1 / 5])
def test_a_real_step_is_followed_where_the_quantity_had_already_moved(sign, factor):
    earlier = sign * np.linspace(*((17.5, 7) if factor > 1 else (7, 17.5)), 30)
    held = 0 if 1 / 3 <= factor <= 3 else 3
    assert likely_mistake(factor * earlier[0], earlier[0], 0.2, earlier, held) is None


def test_a_rise_from_nothing_is_followed_in_the_end():
    found = [likely_mistake(0.5, 0.001, 0.01, np.zeros(10), held) for held in (2, 3)]
    assert found == ["decimal_point", None]
