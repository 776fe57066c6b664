import numpy as np
import pytest

from edge_agent.common.tidy_log import Log
from tools.data.profile import frozen_stretches, profiles

ROWS = 3000


def made(seed):
    """Tags whose kind is known from how they are made, with names that give no hint."""
    rng = np.random.default_rng(seed)
    wander = np.cumsum(rng.normal(0, 1, ROWS))
    smooth = np.sin(np.arange(ROWS) / 200)
    total = np.cumsum(rng.uniform(0, 50, ROWS))
    on = np.arange(ROWS) % 300 < 200
    return {
        "signal": {
            "wandering": wander,
            "coarse and noisy": np.round(20 + smooth + rng.normal(0, 0.3, ROWS)),
            "coarse and quiet": np.round(20 + 8 * smooth),
            "between two digits": 21.6 + 0.01 * (rng.random(ROWS) < 0.03),
            "an analyser that holds": np.repeat(rng.normal(5, 1, ROWS // 15), 15),
            "rising with noise": np.arange(ROWS) / 100 + rng.normal(0, 0.1, ROWS),
            "switched to nearly a turn": on * rng.uniform(350, 359, ROWS),
            "from none to a turn": 180 + 179 * smooth,
        },
        "setpoint": {
            "two levels": np.where(on, 55.0, 65.0),
            "stepped by hand": rng.uniform(40, 60, 40)[np.cumsum(rng.random(ROWS) < 0.008) % 40],
            "a schedule": np.repeat(rng.choice([60.0, 70, 85], ROWS // 50), 50),
        },
        "switch": {"bit": on * 1.0, "percent": on * 100.0, "counted from one": on + 1.0},
        "counter": {
            "total": total,
            "running over": total % 32768,
            "cleared daily": np.cumsum(rng.uniform(0, 5, (ROWS // 24, 24)), axis=1).ravel(),
            "hours run": np.cumsum(on) // 60 + 1200.0,
            "that drops out": np.where(np.arange(ROWS) == 900, 0, total + 1e6),
        },
        "angle": {
            "degrees": 8 * wander % 360,
            "about north": rng.normal(0, 15, ROWS) % 360,
            "signed": 8 * wander % 360 - 180,
            "radians": wander / 7 % (2 * np.pi),
        },
        "constant": {"fixed": np.full(ROWS, 1.4), "empty": np.full(ROWS, np.nan)},
    }


@pytest.mark.parametrize("seed", range(3))
def test_each_tag_is_known_for_its_kind_from_its_values(seed):
    kinds = made(seed)
    columns = {name: column for group in kinds.values() for name, column in group.items()}
    values = np.column_stack(list(columns.values()))
    values[np.random.default_rng(seed).random(values.shape) < 0.01] = np.nan
    found = profiles(Log("", np.arange(ROWS) * 60.0, tuple(columns), values, False), columns)
    assert {name: found[name].kind for name in columns} == {
        name: kind for kind, group in kinds.items() for name in group
    }
    assert (found["signed"].turn, found["radians"].turn) == (360, 2 * np.pi)


def test_a_stretch_is_frozen_only_if_it_is_long_for_its_tag():
    signals = made(0)["signal"]
    assert not frozen_stretches(signals["an analyser that holds"])
    assert not frozen_stretches(signals["coarse and quiet"])
    signals["wandering"][700:900] = signals["wandering"][700]
    assert frozen_stretches(signals["wandering"]) == [slice(700, 900)]
