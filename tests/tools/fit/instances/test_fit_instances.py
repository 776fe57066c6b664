"""One diagnosis or soft sensor for many like machines, from the fit to a machine added later."""

import json
from dataclasses import replace

import numpy as np
import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.site.families.offsets import parse_offsets
from edge_agent.site.running import RunningConfig
from tests.support.like_machines import LAB_DELAY, NOISE_SD, SIGNALS, pump_offsets, pumps
from tools.evaluate.replay import Replay, replay
from tools.fit import diagnosis, soft
from tools.fit.instances.layout import find_layout
from tools.fit.instances.peers import compare_machines
from tools.fit.instances.regression import Observations
from tools.fit.preparation import prepared_fit

PATTERN, INPUTS = "{instance}_{tag}", ("speed", "ambient")


def fit_diagnosis(log, **more):
    keys = {"signals": SIGNALS, "inputs": INPUTS, "instances": PATTERN} | more
    return prepared_fit(diagnosis.fit, log, diagnosis.DiagnosisOptions(name="pump", **keys))


def site_of(fit, *instances):
    return fit.model.with_keys(instances=instances).site()


@pytest.fixture(scope="module")
def diagnosed():
    return fit_diagnosis(pumps(6, 500))


@pytest.fixture(scope="module")
def estimated():
    keys = {"reference": "lab", "delay": 60 * LAB_DELAY, "inputs": INPUTS, "instances": PATTERN}
    return prepared_fit(soft.fit, pumps(4, 400), soft.SoftOptions(name="quality", **keys))


def test_the_offsets_are_those_of_the_machines_whatever_load_each_works_at(diagnosed):
    found = np.array(list(parse_offsets(diagnosed.model.files["offsets.json"])[1].values()))
    true = pump_offsets(6)[:, :3]
    assert found - found.mean(axis=0) == pytest.approx(true - true.mean(axis=0), abs=0.05)
    assert not diagnosed.differing
    assert diagnosed.scores["assets"].keys() == {f"pump_P{k}" for k in range(1, 7)}


def test_a_fault_far_smaller_than_the_offsets_is_found_on_its_machine_alone(diagnosed):
    later = pumps(6, 300, seed=1)
    healthy = later.column("P2_temp").copy()
    later.column("P2_temp")[150:] += 5 * NOISE_SD
    columns = Replay(Engine(site_of(diagnosed, "P1", "P2")), later).columns()
    assert not columns["pump_P1.alarm"].any() and not columns["pump_P2.alarm"][:150].any()
    assert columns["pump_P2.alarm"][180:].all() and columns["pump_P2.suspect"][-1] == "P2_temp"
    for output in ("expected", "predicted"):  # in the machine's own numbers
        errors = (columns[f"pump_P2.P2_temp.{output}"] - healthy)[20:150]
        assert abs(errors.mean()) < NOISE_SD / 2


def test_instances_share_the_arrays_of_their_model(diagnosed):
    one, other = Engine(site_of(diagnosed, "P1", "P2")).assets.values()
    assert one.monitor.diagnoser.knowledge is other.monitor.diagnoser.knowledge


def test_a_machine_added_later_says_that_it_learns_and_goes_on_after_a_restart(diagnosed):
    later, site = pumps(7, 500, seed=2), site_of(diagnosed, "P7")
    later.column("P7_flow")[400:] += 5 * NOISE_SD
    whole = Replay(Engine(site), later).columns()
    states, alarm = np.array(whole["pump_P7.state"]), whole["pump_P7.alarm"]
    assert (states[:100] == "learning").all() and (states[150:] == "running").all()
    assert not alarm[:400].any() and alarm[430:].all()

    first, second = Engine(site), Engine(site)
    Replay(first, later.part(slice(60))).run()
    second.assets["pump_P7"].restore(first.assets["pump_P7"].snapshot())
    rest = Replay(second, later.part(slice(60, None))).columns()
    np.testing.assert_array_equal(rest["pump_P7.score"], whole["pump_P7.score"][60:])


def test_a_new_machine_that_is_faulty_from_its_first_day_is_not_learned_as_health(diagnosed):
    later = pumps(7, 250, seed=2)
    later.column("P7_current")[:] += 80
    trace = replay(site_of(diagnosed, "P7"), later).assets["pump_P7"]
    (told,) = [event for event in trace.events if event.kind == "offsets_learned"]
    assert "differs from its peers in P7_current" in told.detail
    assert trace.alarm[-50:].all()


def _offset(log):
    log.column("P3_temp")[:] += 40


def _other_curve(log):
    log.column("P3_current")[:] += 0.2 * (log.column("P3_speed") - 50)


def _late_fault(log):
    log.column("P3_flow")[-90:] += 3 * NOISE_SD


@pytest.mark.parametrize("spoil", [_offset, _other_curve, _late_fault])
def test_a_machine_that_differs_from_its_peers_is_named_and_stays_in_alarm(spoil):
    log, later = pumps(6, 400), pumps(6, 150, seed=3)
    spoil(log), spoil(later)
    fit = fit_diagnosis(log)
    assert list(fit.scores["differing"]) == ["P3"] and "P3" in fit.verdict
    traces = replay(site_of(fit, "P2", "P3"), later).assets
    assert traces["pump_P3"].alarm[-50:].mean() > 0.5 and not traces["pump_P2"].alarm.any()


@pytest.mark.parametrize("count", [4, 8, 40])
def test_few_healthy_fleets_have_a_machine_named(count):
    rng, named = np.random.default_rng(count), 0
    for _ in range(100):
        targets = rng.normal(size=(count, 40, 5)) + rng.normal(0, 3, (count, 1, 5))
        seen = {str(k): Observations(np.zeros((40, 1, 0)), own) for k, own in enumerate(targets)}
        named += bool(compare_machines(seen, "abcde", (), of_lab=False).differing)
    assert named <= 4


def test_each_machine_has_its_own_stops_and_counter_and_one_may_never_have_run():
    log, extra = pumps(4, 400), {}
    for k in range(1, 5):
        on = np.ones(400) if k < 4 else np.zeros(400)
        on[50 * k : 50 * k + 40] = 0
        flow = log.column(f"P{k}_flow")
        flow *= on
        extra |= {f"P{k}_on": on, f"P{k}_total": 1000 * k + np.cumsum(flow)}
    values = np.column_stack([log.values, *extra.values()])
    log = replace(log, tags=(*log.tags, *extra), values=values)
    fit = fit_diagnosis(
        log, signals=("total", "current"), running=RunningConfig(tag="on", above=0.5)
    )
    asset = fit.model.site().assets["pump_P2"]
    assert (asset.running.tag, asset.tags["total.rate"]) == ("P2_on", "P2_total.rate")
    assert any("P4 will learn its offsets on the gateway" in line for line in fit.warnings)
    trace = replay(site_of(fit, "P2"), log).assets["pump_P2"]
    assert trace.in_state("stopped").sum() == 40 and not trace.alarm.any()


def reactors(count, rows, seed):
    """Each is at another moment of a batch of 40 rows, in which it heats by 200 times the noise."""
    rng, columns = np.random.default_rng(seed), {}
    for k, offsets in enumerate(pump_offsets(count)):
        batch, age = np.divmod(np.arange(rows) + 7.0 * k, 40)
        columns[f"R{k}_batch"] = batch
        for tag, value, offset in zip("TP", (age, np.sin(age / 6)), offsets, strict=False):
            columns[f"R{k}_{tag}"] = value + offset + rng.normal(0, NOISE_SD, rows)
    values = np.column_stack(list(columns.values()))
    return replace(pumps(1, rows), tags=tuple(columns), values=values)


def test_offsets_are_of_whole_batches_in_the_fit_and_on_the_gateway():
    fit = fit_diagnosis(reactors(3, 700, 0), signals=(), inputs=(), batch="batch")
    later = reactors(4, 500, 1)
    later.column("R3_T")[400:] += 8 * NOISE_SD
    old, new = replay(site_of(fit, "R1", "R3"), later).assets.values()
    assert old.alarm.mean() < 0.05 and new.alarm[:400].mean() < 0.05 and new.alarm[440:].all()


def test_a_soft_sensor_is_right_on_each_machine_before_its_first_result(estimated):
    later = pumps(4, 30, seed=4)
    for k in range(1, 5):
        later.column(f"P{k}_lab")[:] = np.nan
    for name, trace in replay(estimated.model.site(), later).assets.items():
        truth = later.column(f"{name.removeprefix('quality_')}_truth")
        assert trace.mean[:, 0] == pytest.approx(truth, abs=0.4)
    assert "better than the last lab" in estimated.verdict


def test_a_new_soft_sensor_has_a_wide_band_until_its_first_results_give_its_offset(estimated):
    later = pumps(7, 200, seed=5)
    truth = later.column("P7_truth") + 4
    later.column("P7_lab")[:] += 4
    trace = replay(site_of(estimated, "P7"), later).assets["quality_P7"]
    errors = np.abs(trace.mean[:, 0] - truth)
    assert errors[0] > 2 and (errors[:8] < 2 * trace.sd[:8, 0]).all() and errors[8:].max() < 0.5
    assert trace.in_state("learning")[:80].all() and trace.in_state("running")[100:].all()


def test_a_withdrawn_first_result_leaves_nothing_in_a_new_machines_offset(estimated, tmp_path):
    clean, site = pumps(7, 120, seed=5), site_of(estimated, "P7")
    spoiled = replace(clean, values=clean.values.copy())
    spoiled.column("P7_lab")[8] += 3
    clean.column("P7_lab")[8] = np.nan
    now, drawn = map(clean.stamp, clean.time[[40, 5]])
    withdraw = {"time": now, "command": "withdraw", "asset": "quality_P7", "sampled_at": drawn}
    (commands := tmp_path / "commands.jsonl").write_text(json.dumps(withdraw))
    ours, theirs = (
        replay(site, *given).assets["quality_P7"] for given in [(spoiled, commands), (clean,)]
    )
    assert ours.mean[41:] == pytest.approx(theirs.mean[41:], abs=0.01)


@pytest.mark.parametrize(
    ("columns", "pattern", "tags", "instances", "own"),
    [
        ("u_1_flow u_2_flow u_1_motor_flow u_2_motor_flow u_1_t u_2_t air_t", PATTERN, "flow t", "u_1 u_2", "flow t"),
        ("A_motor_amps B_motor_amps A_flow B_flow outside_temp", PATTERN, "", "A B", "motor_amps flow"),
        ("FT101.PV FT102.PV TT101.PV TT102.PV air", "{tag}{instance}.PV", "FT TT air", "101 102", "FT TT"),
        ("A/Flow B/Flow C/Flow A/t B/t A/p B/p C/p", "{instance}/{tag}", "flow t p", "A B", "flow t p"),
    ],
    ids=["separators in both", "no tags named", "no separator", "one lacks a tag"],
)  # fmt: skip
def test_the_pattern_finds_the_machines(columns, pattern, tags, instances, own):
    log = replace(pumps(1, 10), tags=tuple(columns.split()))
    layout = find_layout(log, pattern, tags.split(), not tags, [])
    assert (list(layout.instances), list(layout.own)) == (instances.split(), own.split())


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"instances": "{instance}"}, "must hold {instance} and {tag} once each"),
        ({"instances": "{tag}/{instance}"}, "finds no machine; it looks for .*'flow/P101'"),
        ({"signals": ("flow", "curent")}, "no column 'P1_curent'.*did you mean 'P1_current'"),
    ],
)
def test_a_mistake_is_explained(keys, said):
    with pytest.raises(InputError, match=said):
        fit_diagnosis(pumps(3, 100), **keys)
