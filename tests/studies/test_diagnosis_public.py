"""`fit diagnosis` and `backtest` with their defaults on public plants, beside plain detectors."""

import collections
import dataclasses
import itertools
import json

import msgspec
import numpy as np
import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import format_time
from tests.support import plain_detectors
from tests.support import public_plants as plants
from tests.support.public_plants import FAULTY, HEALTHY
from tests.support.public_scores import Total, scored, shares_named, site_of, total_of
from tests.support.pump_loop import alarmed, watched
from tools.evaluate.replay import replay
from tools.evaluate.trace import runs_of

pytestmark = pytest.mark.study
RIVALS = (plain_detectors.static, plain_detectors.kernel, plain_detectors.level)


def with_alarms(score, alarms):
    """The same rows and events, for a rival that was in alarm at these rows of the log."""
    own = alarms[np.searchsorted(score.benchmark.log.time, score.trace.time, "right") - 1]
    trace = dataclasses.replace(score.trace, alarm=own, suspects=collections.defaultdict(str))
    return dataclasses.replace(score, trace=trace)


def totals(title, cases, by_label=False):
    """Ours, and the rivals'."""
    ours, rivals = total_of(cases, by_label), []
    print(f"\n{title}: {ours}")
    forms = {"": cases}
    if "batch" in cases[0].options:
        forms[", less the mean batch"] = list(map(plain_detectors.less_the_mean_batch, cases))
    for (form, given), rival in itertools.product(forms.items(), RIVALS):
        alarms = [run for case in given for run in plain_detectors.alarms(rival, case)]
        rivals.append(Total(list(map(with_alarms, ours.scores, alarms))))
        print(f"  {rival.__name__}{form}: {rivals[-1]}")
    return ours, rivals


def quiet_and_unbeaten(ours, rivals, most=0.02):
    """It finds as many faults as any rival that is as quiet as it must be."""
    return ours.false <= most and all(ours.found >= r.found for r in rivals if r.false <= most)


def test_the_transformer():
    assert totals("transformer", plants.transformer())[0].false <= 0.02


def test_the_drinking_water():
    ours, rivals = totals("drinking water", plants.drinking_water())
    assert quiet_and_unbeaten(ours, rivals) and ours.found >= 39


def test_the_air_handler():
    """On the days of the leak the return damper is logged the other way up, which any detector
    sees. So it is scored without that column too.
    """
    ours, rivals = totals("air handler", plants.air_handler())
    bare, _ = totals("less the return damper", plants.air_handler(["Return Air Damper"]))
    assert quiet_and_unbeaten(ours, rivals) and ours.shown > 0.5 and bare.false <= 0.02


def test_the_flow_facility():
    (case,) = plants.flow_facility()
    ours, rivals = totals("flow facility", [case], by_label=True)
    right, wrong = shares_named(case, ours)
    own = scored(ours.sites[0], case.healthy, np.zeros(len(case.healthy.time))).trace.alarm.mean()
    print(f"named {right:.1%}, wrongly {wrong:.1%}; its own log is in alarm {own:.1%}")
    assert quiet_and_unbeaten(ours, rivals) and ours.found == 9 and wrong < 0.01 and own <= 0.02


def test_the_engines():
    ours, rivals = totals("engines", plants.engines())
    assert quiet_and_unbeaten(ours, rivals)
    assert np.count_nonzero(ours.warnings) >= 48 and np.median(ours.warnings) >= 35


def test_the_pump_rig():
    ours, _ = totals("pump rig", plants.pump_rig())
    assert ours.f1 >= 0.8 and ours.false <= 0.13


def test_tennessee_eastman_detected():
    ours, rivals = totals("Tennessee Eastman", plants.tennessee_eastman())
    assert quiet_and_unbeaten(ours, rivals, 0.03) and ours.found == 18 and ours.shown >= 0.92


def test_tennessee_eastman_named():
    """The faults' test runs are not at hand, so names are learned from 300 rows of each run."""
    (case,) = plants.tennessee_eastman()
    case.faults = {log.source: log.part(slice(310)) for log, _ in case.runs[1:]}
    site, right = site_of(case), []
    for log, labels in case.runs[1:]:
        faults = scored(site, log, labels).trace.faults
        named = collections.Counter(name for step, name in faults.items() if step >= 310)
        if named and named[log.source] == max(named.values()):
            right.append(log.source)
    print(f"\nnamed {len(right)} of 18; not {set(case.faults) - set(right)}")
    assert len(right) >= 16


def test_the_wind_turbine():
    (case,) = plants.wind_turbine()
    ours, rivals = totals("wind turbine", [case], by_label=True)
    ((log, labels),), trace = case.runs, ours.scores[0].trace
    median = np.nanmedian(trace.score[np.isin(trace.time, log.time[labels == FAULTY])])
    crack = [f"{total.shares[0]:.1%}" for total in (ours, *rivals)]
    print(f"  of the crack's rows {crack}, with a median score of {median:.2f}")
    assert quiet_and_unbeaten(ours, rivals, 0.05) and ours.shares[0] >= 0.8 and median > 1


def test_the_bearings():
    ours, rivals = totals("bearings", plants.bearings())
    assert quiet_and_unbeaten(ours, rivals) and ours.shown >= 0.9


def test_the_hydraulic_rig():
    cases = plants.hydraulic_rig()
    ours, _ = totals("hydraulic rig", cases, by_label=True)
    print("  false in each state:", [score.alarms.healthy_time_in_alarm for score in ours.scores])
    for margin in (2, 3, 5):
        sites = [with_margin(site, margin) for site in ours.sites]
        scores = [scored(s, *case.runs[0], True) for s, case in zip(sites, cases, strict=True)]
        print(f"  with a margin of {margin}: {Total(scores)}")
    assert ours.shown >= 0.9 and ours.false <= 0.12  # no worse than the published shortfall
    for case, score in zip(cases, ours.scores, strict=True):
        first_fault = np.argmax(case.runs[0][1] >= FAULTY)
        assert not score.trace.alarm[:first_fault][case.runs[0][1][:first_fault] == HEALTHY].any()
    if ours.false > 0.1:
        pytest.xfail("the aim is 10% false; docs/results/diagnosis.md has the shortfall")


def with_margin(site, margin):
    asset, replace = site.assets["a"], msgspec.structs.replace
    site.assets["a"] = replace(asset, diagnosis=replace(asset.diagnosis, margin=margin))
    return site


def test_the_etcher():
    ours, rivals = totals("etcher", plants.etcher(), by_label=True)
    assert quiet_and_unbeaten(ours, rivals[: len(RIVALS)]) and ours.found >= 15
    if not quiet_and_unbeaten(ours, rivals):
        pytest.xfail("a rival that knows the mean batch finds more; see docs/results/diagnosis.md")


def test_the_engines_in_six_regimes():
    ours, rivals = totals("engines in regimes", plants.engines_in_regimes(), by_label=True)
    assert quiet_and_unbeaten(ours, rivals) and ours.shown >= 0.85


def test_plants_with_no_labels():
    false = [totals(title, cases)[0].false for title, cases in plants.untuned().items()]
    assert np.median(false) <= 0.02


def test_a_relearn_at_any_time_leaves_the_failing_bearing_in_alarm():
    """It is tried at every second hour of the last alarm. A row is ten minutes."""
    (case,) = plants.bearings()
    monitor, log, hours = monitor_of(case), case.runs[0][0], []
    last = runs_of(alarmed(watched(monitor, log)))[-1]
    monitor.reset()
    alarms = alarmed(watched(monitor, log.part(slice(last.start + 1))))
    for start in range(last.start + 1, last.stop - 1, 12):
        state, rest = monitor.snapshot(), log.part(slice(start, None))
        assert "b1" in monitor.diagnoser.relearn()[1]
        after = np.append(alarms, alarmed(watched(monitor, rest)))
        hours.append(after[::-1].argmin() / 6)
        monitor.restore(state)
        alarms = np.append(alarms, [bool(monitor.step(row).alarms) for row in rest.values[:12]])
    print(
        f"\nof {(last.stop - last.start) / 6:.0f} h of warning, a relearn leaves {np.round(hours)}"
    )
    assert min(hours) >= 12


def test_the_crack_is_in_alarm_again_after_two_weeks_of_relearn(tmp_path):
    (case,) = plants.wind_turbine()
    log = case.runs[0][0].part(slice(np.flatnonzero(case.runs[0][1] == FAULTY)[-1]))
    site, command = site_of(case), {"command": "relearn", "asset": "a", "duration": 14 * 86400}
    site.assets["a"] = msgspec.structs.replace(site.assets["a"], from_command=("relearn",))
    (path := tmp_path / "commands.jsonl").write_text(
        json.dumps(command | {"time": format_time(log.time[600])})
    )
    trace = replay(site, log, path).assets["a"]
    learning = trace.in_state("learning")
    after = trace.watching & (trace.time > trace.time[learning][-1])
    abnormal = trace.alarm & (trace.score > 1)  # and not only a thermometer off its scale
    longest = max(run.stop - run.start for run in runs_of(abnormal & after)) / 6
    print(f"\nafterwards abnormal {abnormal[after].mean():.0%} of the time, {longest:.0f} h on end")
    print(f"in any alarm {trace.alarm[after].mean():.0%} of it")
    assert longest >= 24


def monitor_of(case):
    return Engine(site_of(case)).assets["a"].monitor


def bias_trials(monitor, healthy, log, starts, size):
    """For each tag and start, the suspect named most in 50 rows of a bias; None if no alarm."""
    state, trials = monitor.snapshot(), []
    for tag in monitor.signals.readings:
        for n, start in enumerate(starts):
            own = plants.rows(log, np.arange(start - 30, start + 50))
            own.values[30:, log.tags.index(tag)] += (-1) ** n * size * healthy.column(tag).std()
            monitor.restore(state)
            reports = watched(monitor, own)
            suspects = collections.Counter(r.diagnosis.suspect for r in reports[30:] if r.alarms)
            if not reports[29].alarms:
                trials.append((tag, suspects.most_common(1)[0][0] if suspects else None))
    monitor.restore(state)
    seen, right = sum(s is not None for _, s in trials), sum(t == s for t, s in trials)
    print(f"\na bias of {size} sd: {seen} of {len(trials)} seen, {right} laid on that tag")
    return seen, right


def test_a_bias_is_laid_on_its_tag():
    (first, later), (tennessee,) = plants.turbine(), plants.tennessee_eastman()
    turbine, starts = monitor_of(plants.Case(first, [])), (1500, 4000, 6500)
    counts = [bias_trials(turbine, first, later, starts, size) for size in (1, 3)]
    monitor = monitor_of(tennessee)
    counts.append(bias_trials(monitor, tennessee.healthy, tennessee.runs[0][0], (600,), 3))
    assert all(right >= 0.9 * seen > 0 for seen, right in counts)


def test_four_years_of_the_turbine_with_an_operator():
    """Who answers an alarm that has stood for three days with two weeks of `relearn`."""
    first, later = plants.turbine()
    monitor, alarms, answers, stood = monitor_of(plants.Case(first, [])), [], 0, 0
    alone = alarmed(watched(monitor, later))
    monitor.reset()
    for row in later.values:
        alarms.append(bool(monitor.step(row).alarms))
        if (stood := (stood + 1) * alarms[-1]) == 72 and not monitor.diagnoser.learning:
            monitor.diagnoser.relearn(14 * 24)
            answers += 1
    raised = len(runs_of(np.array(alarms)))
    print(f"\nin alarm {np.mean(alarms):.1%}, {raised} alarms, {answers} answered")
    print(f"with no operator {alone.mean():.1%}")
    seen, right = bias_trials(monitor, first, later, (-3000, -2000, -1000), 1)
    assert np.mean(alarms) < 0.03 and right >= 0.9 * seen > 0
