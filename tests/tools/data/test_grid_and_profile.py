import numpy as np
import pytest

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from tools.data.grid import on_grid
from tools.data.profile import profiles
from tools.data.selection import Selection

N = np.nan


def log_of(time, dated=False, **columns):
    values = np.column_stack(list(columns.values())).astype(float)
    return Log("log", np.array(time, float), tuple(columns), values, dated)


def test_a_short_gap_is_filled_a_long_one_is_cut_and_the_later_value_of_a_step_stays():
    log = log_of([0, 10, 19, 21, 31, 41, 60, 1000, 1010], a=[1, 2, 3, 4, N, 5, 6, 7, 8])
    grid = on_grid(log, ["a", None], longest_gap=5)
    assert grid.step.tolist() == [0, 1, 2, 3, 4, 5, 6, 100, 101]
    assert grid.time.tolist() == [0, 10, 19, 31, 41, 50, 60, 1000, 1010]
    np.testing.assert_array_equal(grid.values.T, [[1, 2, 4, N, 5, N, 6, 7, 8], [N] * 9])
    assert np.flatnonzero(grid.after_gap()).tolist() == [0, 7]
    assert (len(on_grid(log, ["a"])), len(on_grid(log, ["a"], longest_gap=1))) == (102, 8)


def test_gaps_between_the_runs_of_a_log_are_not_a_tags_silence():
    time = np.concatenate([run * 6 * 86400 + np.arange(40) * 60 for run in range(20)])
    every = np.arange(800.0)
    found = profiles(
        log_of(time, quick=every, slow=np.where(every % 10, N, every)), ["quick", "slow"]
    )
    assert found["quick"].silent_after is None
    assert found["slow"].silent_after == 3 * 600


def test_a_tag_is_stuck_well_past_its_own_rests_and_one_freeze_does_not_blind_the_test():
    rng = np.random.default_rng(0)
    frozen = rng.normal(size=3000)
    frozen[1000:1200] = 0
    coarse, setpoint = np.repeat(rng.normal(size=300), 10), np.repeat([1, 2, 3], 1000)
    log = log_of(np.arange(3000), frozen=frozen, coarse=coarse, setpoint=setpoint)
    found = profiles(log, log.tags)
    assert [(each.stuck_after, each.never_rests) for each in found.values()] == [
        (20, True),
        (40, False),
        (0, False),
    ]


def test_a_long_rest_at_the_value_at_which_a_lively_tag_idles_is_no_freeze():
    idle = np.random.default_rng(0).uniform(1, 2, size=6000)
    idle[100:110] = idle[1000:1100] = 0.25
    frozen = idle.copy()
    frozen[1000:1100] = frozen[1000 - 1]
    found = profiles(log_of(np.arange(6000), idle=idle, frozen=frozen), ["idle", "frozen"])
    assert found["frozen"].stuck_after < 100 < found["idle"].stuck_after


def test_rows_are_chosen_by_times_and_a_choice_of_none_says_what_the_log_spans():
    log, warnings = log_of(86400 * np.arange(10), True, a=range(10)), []
    leave_out = ["1970-01-04..1970-01-05", ("1971-01-01", None)]
    chosen = Selection("1970-01-02", 7 * 86400, leave_out).of(log, warnings)
    assert chosen.column("a").tolist() == [1, 2, 5, 6, 7]
    assert len(warnings) == 1 and "has no row" in warnings[0]
    with pytest.raises(InputError, match="runs from 1970-01-01T00:00:00Z to 1970-01-10"):
        Selection(start="1980-01-01").of(log, [])
    with pytest.raises(InputError, match="the earlier time first"):
        Selection(leave_out=["1970-01-05..1970-01-04"]).of(log, [])
