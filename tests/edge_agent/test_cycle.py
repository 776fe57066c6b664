import time
from types import SimpleNamespace

import pytest

from edge_agent import cycle


@pytest.fixture
def clocks(monkeypatch):
    """Both clocks in our hands. Every sleep is 3 ms too long, as on a busy machine."""
    now = SimpleNamespace(monotonic=50.0, wall_ahead=1e9)

    def pause(seconds):
        now.monotonic += seconds + 0.003
        return True

    monkeypatch.setattr(
        cycle, "time", SimpleNamespace(monotonic=lambda: now.monotonic, time=time.time)
    )
    beat = cycle.GatewayBeat(1.0, lambda: now.monotonic + now.wall_ahead)
    return now, lambda: beat.next(pause)


def test_the_cycle_does_not_drift_however_late_each_tick_is(clocks):
    now, tick = clocks
    for _ in range(10_000):
        last = tick()
        now.monotonic += 0.3
    assert last.time == 1e9 + 50 + 9999
    assert last.late_s == pytest.approx(0.003, abs=1e-6)


def test_missed_ticks_are_counted_and_not_made_up(clocks):
    now, tick = clocks
    first = tick()
    now.monotonic += 3.5
    late, after = tick(), tick()
    assert (late.time - first.time, late.missed) == (3, 2)
    assert (after.time - first.time, after.missed) == (4, 0)


@pytest.mark.parametrize("step", [86400.0, -86400.0])
def test_a_step_of_the_wall_clock_moves_the_stamps_and_not_the_beat(clocks, step):
    now, tick = clocks
    first = tick()
    now.wall_ahead += step
    second = tick()
    assert now.monotonic == pytest.approx(51.003)
    assert (second.time - first.time, second.clock_step_s, second.missed) == (1 + step, step, 0)
    assert tick().clock_step_s == 0
