"""What an edit of the site file, or a later release, does to the state that a gateway has."""

import copy
import tomllib
from pathlib import Path

import numpy as np
import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import read_tidy_log
from edge_agent.site.file import site_from
from edge_agent.state import checkpoint
from firmware_py.core.snapshot import part
from tests.support.rows import rows_for

RELEASED = Path(__file__).parents[2] / "formats/v1/built_in"
FEED, MOTOR = "polymer_feed/site.toml", "motor_pump/diagnosed_site.toml"


def engine(site, edits=None):
    """`edits` are keyed by a dotted path within the site's one asset."""
    keys = tomllib.loads((RELEASED / site).read_text())
    for path, value in (edits or {}).items():
        (table,) = keys["assets"].values()
        *tables, key = path.split(".")
        for name in tables:
            table = table.setdefault(name, {})
        table[key] = copy.deepcopy(value)
    return Engine(site_from(keys, RELEASED / site))


def asset_of(engine):
    return next(iter(engine.assets.values()))


def ran(site):
    made = engine(site)
    for row in rows_for(made, read_tidy_log((RELEASED / site).with_name("log.csv"))):
        made.step(*row)
    return made


def same(one, other, name):
    one, other = (part(asset_of(each).snapshot(), name) for each in (one, other))
    assert one
    return all(np.array_equal(one[key], other[key], equal_nan=True) for key in one)


@pytest.mark.parametrize(
    ("site", "edits"),
    [
        (FEED, {"unit": "%", "description": "The feed", "signals.value.unit": "mol%"}),
        (FEED, {"sensors.model.alarm_after": 9, "sensors.model.range": [0, 50]}),
        (FEED, {"tests.false_trip_rate": 0.05, "mode_hold": 2, "reference.from_command": True}),
        (FEED, {"running": {"tag": "model", "above": 1}}),
        (MOTOR, {"diagnosis.margin": 2, "from_command": ["relearn"]}),
        (MOTOR, {"sensors.voltage.stuck_after": 0, "learning.largest_step": 0.5}),
    ],
)
def test_an_edit_that_leaves_the_model_alone_keeps_everything(site, edits):
    before, after = ran(site), engine(site, edits)
    assert checkpoint.unpack(checkpoint.pack(before.assets), after.assets, 0) == []
    assert same(before, after, "monitor")


@pytest.mark.parametrize(
    ("site", "edits", "lost"),
    [
        (FEED, {"tests.window": 10}, "monitor.health"),
        (FEED, {"tests.return_after": 40}, "monitor.health.probation"),
        (FEED, {"reference.max_delay": 600}, "monitor.estimator.history"),
        (MOTOR, {"diagnosis.method": "signatures"}, "monitor.diagnosis"),
    ],
)
def test_a_part_whose_own_settings_change_starts_afresh_alone_and_says_so(site, edits, lost):
    before, after = ran(site), engine(site, edits)
    (event,) = checkpoint.unpack(checkpoint.pack(before.assets), after.assets, 0)
    assert (event.kind, lost in event.detail) == ("part_restarted", True)
    assert same(before, after, "monitor.estimator.own")
    assert same(after, engine(site, edits), lost)
    time, values = list(rows_for(after, read_tidy_log((RELEASED / site).with_name("log.csv"))))[-1]
    (outcome,) = after.step(time + asset_of(after).config.period, values)
    assert np.isfinite(outcome.report.estimate.mean).all()


@pytest.mark.parametrize(
    ("site", "edits"),
    [
        (FEED, {"sensors.model.variance": 1.0}),
        (FEED, {"period": 60}),
        (MOTOR, {"filter": "ekf"}),
        (MOTOR, {"tags.voltage": "another_motor"}),
    ],
)
def test_an_edit_of_the_model_sets_its_state_aside(site, edits):
    events = checkpoint.unpack(checkpoint.pack(ran(site).assets), engine(site, edits).assets, 0)
    assert events[0].kind == "checkpoint_set_aside"


def test_an_array_that_a_snapshot_lacks_starts_fresh_and_one_that_is_unknown_is_ignored():
    before, after = ran(FEED), engine(FEED)
    snapshot = dict(asset_of(before).snapshot()) | {"monitor.gone.long": np.ones(3)}
    del snapshot["monitor.health.own.counts"], snapshot["own.resets"]
    assert asset_of(after).restore(snapshot) == []
    assert same(before, after, "monitor.estimator")
    assert not asset_of(after).snapshot()["monitor.health.own.counts"].any()


def test_a_released_checkpoint_resumes_though_the_upgrade_brought_new_keys():
    after = engine(MOTOR, {"from_command": ["relearn"], "running": {"tag": "speed", "above": 1}})
    saved = (RELEASED / MOTOR).with_suffix(".checkpoint").read_bytes()
    assert checkpoint.unpack(saved, after.assets, 0) == []
