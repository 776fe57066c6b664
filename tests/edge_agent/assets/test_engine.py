import math

import numpy as np
import pytest

from edge_agent.assets.engine import Engine
from edge_agent.assets.summary import Summariser
from edge_agent.common.errors import InputError
from edge_agent.site.file import load_site, site_from
from edge_agent.state import checkpoint
from tests.support import polymer


def engine(tmp_path, **assets):
    return Engine(site_from({"assets": assets}, tmp_path / "site.toml"))


def fusion(period=1, reference=None, **sensor):
    keys = {"estimator": "fusion", "period": period, "process_variance": 0.01}
    keys |= {"reference": reference} if reference else {}
    return keys | {"sensors": {"a": {"variance": 1.0} | sensor}}


def statuses(engine, rows, column=0):
    return [engine.step(*row)[0].report.status[column] for row in rows]


def test_assets_step_on_their_own_periods_with_the_latest_value(tmp_path):
    site = engine(tmp_path, quick=fusion(1), slow=fusion(10))
    steps = [(now, o) for now in range(31) for o in site.step(now, {"a": now / 100})]
    slow = [(now, o.report.readings[0]) for now, o in steps if o.asset.name == "slow"]
    assert slow == [(0, 0.0), (10, 0.1), (20, 0.2), (30, 0.3)]
    assert len(steps) == 35


def test_rows_that_jitter_about_the_period_are_one_step_each(tmp_path):
    site, rng = engine(tmp_path, x=fusion(60)), np.random.default_rng(0)
    assert all(site.step(60 * k + rng.uniform(-3, 3), {"a": 0.0}) for k in range(500))


def test_a_sensor_with_a_period_is_counted_once_however_often_it_is_polled(tmp_path):
    values = [1, 1, 2, 2, 2, 2, 2, 2, 3]
    rows = [(now, {"a": value}) for now, value in enumerate(values)]
    assert statuses(
        engine(tmp_path, x=fusion(period=1) | {"sensors": {"a": {"variance": 1.0, "period": 3}}}),
        rows,
    ) == [0, 1, 0, 1, 1, 0, 1, 1, 0]


def test_a_lab_result_held_in_its_register_is_counted_once(tmp_path):
    lab = {"tag": "lab", "sampled_at": "at", "variance": 1.0}
    held = [(5, 0), (5, 0), (5, 0), (5, 2), (5, 2)]
    rows = [(now, {"a": 5, "lab": value, "at": at}) for now, (value, at) in enumerate(held)]
    assert statuses(engine(tmp_path, x=fusion(reference=lab)), rows, -1) == [0, 1, 1, 0, 1]


@pytest.mark.parametrize("option", ["fails_above", "diverges_above"])
def test_an_asset_that_raises_or_diverges_is_reset_and_reported_while_others_go_on(
    tmp_path, option
):
    broken = {"model": "tests.support.lag_model:Lag", "period": 1, "options": {option: 5}}
    site, events, healthy = engine(tmp_path, broken=broken, healthy=fusion()), [], 0
    for now in range(60):
        first, second = site.step(now, {"a": 1, "b": 1, "u": 9 if 10 <= now < 20 else 1})
        events += [(now, event.kind) for event in first.events]
        healthy += second.report is not None
    assert events == [(10, "reset"), (10, "alarm"), (39, "alarm_cleared")]
    assert first.report.estimate.mean[0] == pytest.approx(1, abs=0.01)
    assert healthy == 60


def test_a_summary_holds_the_last_least_greatest_and_mean_of_its_period(tmp_path):
    site = engine(tmp_path, x=fusion())
    summariser, means, made = Summariser(site.assets["x"], 5), [], []
    for now, value in enumerate([0, 2, 1, 90, 3, -1]):
        report = site.step(now, {"a": value})[0].report
        means.append(report.estimate.mean[0])
        if summariser.add(now, report):
            made.append(summariser.close({"a": "good"}))
    assert [(each.time, each.steps) for each in made] == [(0, 1), (5, 5)]
    value, sensor, means = made[1].values["value"], made[1].sensors["a"], means[1:]
    assert (value.last, value.min, value.max) == (means[-1], min(means), max(means))
    assert value.mean == pytest.approx(np.mean(means))
    assert (sensor.used, sensor.rejected, sensor.reading) == (4, 1, -1)


def story():
    _, readings, labs = polymer.from_the_simulator(9, 700)
    return list(polymer.rows(polymer.spoiled(readings, 9)[0], labs))


def told(engine, rows):
    outcomes = (engine.step(*row)[0] for row in rows)
    return [
        (*o.report.estimate.mean, *o.report.estimate.sd, *o.report.status, o.events, o.asset.alarms)
        for o in outcomes
    ]


def test_resumed_from_a_checkpoint_an_estimator_goes_on_exactly_as_one_never_stopped(tmp_path):
    rows, site, path = story(), load_site(polymer.SITE), tmp_path / "checkpoint"
    unbroken, resumed = told(Engine(site), rows), []
    for start in range(0, len(rows), 37):
        life = Engine(site)
        assert checkpoint.load(path, life.assets, 0.0) == []
        resumed += told(life, rows[start : start + 37])
        checkpoint.save(path, checkpoint.pack(life.assets))
    assert resumed == unbroken
    assert any(row[-1] for row in unbroken)


@pytest.mark.parametrize(("now", "away"), [(1010, 1000), (-5000, 3600)])
def test_uncertainty_grows_for_the_time_away_or_for_an_hour_if_the_clock_went_back(
    tmp_path, now, away
):
    before, after = engine(tmp_path, x=fusion()), engine(tmp_path, x=fusion())
    sd = before.step(10, {"a": 1.0})[0].report.estimate.sd[0]
    checkpoint.unpack(checkpoint.pack(before.assets), after.assets, now)
    assert after.step(now, {})[0].report.estimate.sd[0] == pytest.approx(
        math.sqrt(sd**2 + 0.01 * away)
    )


def test_the_state_of_a_changed_model_is_set_aside_and_its_alarms_are_cleared(tmp_path):
    before = engine(tmp_path, same=fusion(), changed=fusion())
    for now in range(20):
        before.step(now, {} if now else {"a": 7.0})
    checkpoint.save(path := tmp_path / "checkpoint", checkpoint.pack(before.assets))
    after = engine(tmp_path, same=fusion(), changed=fusion(variance=2.0))
    events = checkpoint.load(path, after.assets, 20)
    kinds = [(event.kind, event.asset) for event in events]
    assert kinds == [("checkpoint_set_aside", "changed"), ("alarm_cleared", "changed")]
    same, changed = (outcome.report.estimate.mean[0] for outcome in after.step(20, {}))
    assert same == 7.0
    assert math.isnan(changed)
    assert (tmp_path / "checkpoint.aside-1").read_bytes() == path.read_bytes()


def test_a_checkpoint_that_is_cut_or_has_any_byte_changed_never_restores_wrong_state(tmp_path):
    before = engine(tmp_path, x=fusion())
    before.step(0, {"a": 7.0})
    good, path = checkpoint.pack(before.assets), tmp_path / "checkpoint"
    for at in range(0, len(good), 7):
        for data in (good[:at], good[:at] + bytes([good[at] ^ 0x04]) + good[at + 1 :]):
            path.write_bytes(data)
            after = engine(tmp_path, x=fusion())
            assert [e.kind for e in checkpoint.load(path, after.assets, 0)] == [
                "checkpoint_set_aside"
            ]
            assert math.isnan(after.step(1, {})[0].report.estimate.mean[0])


def test_two_assets_of_one_model_read_their_own_tags(tmp_path):
    def site(second):
        model = 'estimator = "neural"\nfilter = "ekf"\nperiod = 1\nmodel = "firmware_py.plants.motor_pump:model"'
        (tmp_path / "site.toml").write_text(
            f"[assets.a]\n{model}\n[assets.b]\n{model}\ntags = {second}"
        )
        return Engine(load_site(tmp_path / "site.toml"))

    values = {"voltage": 200, "current": 14, "amperes": 15, "speed": 145, "flow": 0.3}
    first, second = site('{ current = "amperes" }').step(0, values)
    assert (first.report.readings[0], second.report.readings[0]) == (14, 15)
    assert second.asset.sources[0] == "amperes"
    for wrong, said in (('{ curent = "x" }', "current"), ('{ current = "speed" }', "one tag")):
        with pytest.raises(InputError, match=said):
            site(wrong)
