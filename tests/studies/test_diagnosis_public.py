"""`fit diagnosis` and `backtest` with their defaults on public plants, beside plain detectors."""

import collections
import dataclasses
import json

import msgspec
import numpy as np
import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import format_time
from firmware_py import Status
from tests.support import plain_detectors
from tests.support import public_plants as plants
from tests.support.public_plants import FAULTY, HEALTHY
from tests.support.pump_loop import alarmed, watched
from tools.evaluate.alarms import MONTH_S, KnownEvent
from tools.evaluate.backtest import BacktestOptions, backtest
from tools.evaluate.replay import replay
from tools.evaluate.trace import runs_of
from tools.fit.diagnosis import DiagnosisOptions, FaultLog, fit

pytestmark = pytest.mark.study
RIVALS = (plain_detectors.static, plain_detectors.kernel, plain_detectors.level)


def site_of(case):
    faults = [FaultLog(name, log) for name, log in case.faults.items()]
    return fit(case.healthy, DiagnosisOptions(name="a", fault=faults, **case.options)).model.site()


def scored(site, log, labels, by_label=False):
    """An event is a stretch of faulty rows, or else all the rows that have one label."""
    faults = [np.flatnonzero(labels == label) for label in np.unique(labels[labels > 0])]
    spans = [log.time[rows][[0, -1]] for rows in (faults if by_label else runs_of(labels > 0))]
    events = [KnownEvent(*span.tolist()) for span in spans]
    return backtest(site, log, BacktestOptions(events=events, rows=labels >= HEALTHY)).assets["a"]


def with_alarms(score, alarms):
    """The same rows and events, for a rival that was in alarm at these rows of the log."""
    own = alarms[np.searchsorted(score.benchmark.log.time, score.trace.time, "right") - 1]
    trace = dataclasses.replace(score.trace, alarm=own, suspects=collections.defaultdict(str))
    return dataclasses.replace(score, trace=trace)


class Total:
    """What `backtest` says of several runs, added up."""

    def __init__(self, scores):
        self.scores, alarms = scores, [score.alarms for score in scores]
        events = [event for score in scores for event in score.events]
        healthy = sum(own.healthy_time for own in alarms)
        false = sum(own.healthy_time * (own.healthy_time_in_alarm or 0) for own in alarms)
        self.false, self.a_month = false / healthy, sum(a.false for a in alarms) * MONTH_S / healthy
        self.found, self.events = sum(event.found for event in events), len(events)
        self.shares = [event.time_in_alarm or 0.0 for event in events]
        self.shown = np.mean(self.shares or 0.0)
        period = scores[0].trace.asset.config.period
        counted = [score.trace.alarm[score.steps & score.trace.watching] for score in scores]
        raised, faulty = sum(map(np.sum, counted)), sum(map(len, counted)) - healthy / period
        self.f1 = 2 * (raised - false / period) / max(raised + faulty, 1)
        ends = [np.append(score.trace.alarm[::-1], False) for score in scores]
        self.warnings = [int(own.argmin()) for own in ends]  # steps for which the last alarm stood

    def __str__(self):
        return (
            f"false {self.false:.1%}, {self.a_month:.1f} a month; found {self.found} of "
            f"{self.events}, in {self.shown:.1%} of a fault's rows; F1 {self.f1:.3f}; at the end "
            f"in {np.count_nonzero(self.warnings)}, for a median of {np.median(self.warnings):g}"
        )


def totals(title, cases, by_label=False):
    """Ours, and the rivals'."""
    sites = [site_of(case) for case in cases]
    own = [
        scored(site, *run, by_label)
        for site, case in zip(sites, cases, strict=True)
        for run in case.runs
    ]
    ours, rivals = Total(own), []
    print(f"\n{title}: {ours}")
    for rival in RIVALS:
        alarms = [run for case in cases for run in plain_detectors.alarms(rival, case)]
        rivals.append(Total(list(map(with_alarms, own, alarms))))
        print(f"  {rival.__name__}: {rivals[-1]}")
    ours.sites = sites
    return ours, rivals


def test_the_transformer():
    assert totals("transformer", plants.transformer())[0].false <= 0.02


def test_the_drinking_water():
    ours, _ = totals("drinking water", plants.drinking_water())
    assert ours.false <= 0.02 and ours.found >= 39


def test_the_air_handler():
    """On the days of the leak the return damper is logged the other way up, which any detector
    sees. So it is scored without that column too.
    """
    ours, _ = totals("air handler", plants.air_handler())
    bare, _ = totals("less the return damper", plants.air_handler(["Return Air Damper"]))
    assert ours.false <= 0.02 and ours.shown > 0.5 and bare.false <= 0.02


def test_the_flow_facility():
    (case,) = plants.flow_facility()
    ours, _ = totals("flow facility", [case], by_label=True)
    right = wrong = rows = 0
    for (log, labels), score in zip(case.runs, ours.scores, strict=True):
        named = [score.trace.faults.get(step) for step in np.flatnonzero(labels == FAULTY)]
        right, rows = right + named.count(log.source), rows + len(named)
        wrong += sum(name not in (None, log.source) for name in named)
    own = scored(ours.sites[0], case.healthy, np.zeros(len(case.healthy.time))).trace
    not_stuck = np.mean(own.alarm & (own.status != Status.STUCK).all(axis=1))
    print(f"named {right / rows:.1%}, wrongly {wrong / rows:.1%}")
    print(f"its own log is in alarm {own.alarm.mean():.1%}, and {not_stuck:.1%} with no tag stuck")
    assert ours.false <= 0.02 and ours.found == 9 and wrong / rows < 0.01
    assert not_stuck <= 0.02


def test_the_engines():
    ours, _ = totals("engines", plants.engines())
    assert ours.false <= 0.02
    assert np.count_nonzero(ours.warnings) >= 48 and np.median(ours.warnings) >= 35


def test_the_pump_rig():
    ours, _ = totals("pump rig", plants.pump_rig())
    assert ours.f1 >= 0.8 and ours.false <= 0.13


def test_tennessee_eastman_detected():
    ours, _ = totals("Tennessee Eastman", plants.tennessee_eastman())
    assert ours.false <= 0.03 and ours.found == 18 and ours.shown >= 0.92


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
    assert ours.false <= 0.05 and ours.shares[0] >= 0.8 and median > 1


def test_the_bearings():
    ours, _ = totals("bearings", plants.bearings())
    assert ours.false <= 0.02 and ours.shown >= 0.9


def test_the_hydraulic_rig():
    """The aim is 10% of healthy rows. The last nine cycles of the second state are called healthy
    and are plainly different, which alone is 11.5%.
    """
    ours, _ = totals("hydraulic rig", plants.hydraulic_rig(), by_label=True)
    print("  false in each state:", [score.alarms.healthy_time_in_alarm for score in ours.scores])
    assert ours.false <= 0.12 and ours.shown >= 0.9


def test_the_etcher():
    ours, _ = totals("etcher", plants.etcher(), by_label=True)
    assert ours.false <= 0.02 and ours.found >= 15


def test_the_engines_in_six_regimes():
    ours, _ = totals("engines in regimes", plants.engines_in_regimes(), by_label=True)
    assert ours.false <= 0.02 and ours.shown >= 0.85


def test_plants_with_no_labels():
    false = [totals(title, cases)[0].false for title, cases in plants.untuned().items()]
    assert np.median(false) <= 0.02


def test_a_relearn_at_any_time_leaves_the_failing_bearing_in_alarm():
    """It is tried at every second hour of the last alarm. A row is ten minutes."""
    (case,) = plants.bearings()
    monitor, log, hours = monitor_of(case), case.runs[0][0], []
    last = runs_of(alarmed(watched(monitor, log)))[-1]
    monitor.reset()
    alarms = alarmed(watched(monitor, log.part(slice(last.start))))
    for start in range(last.start, last.stop - 1, 12):
        state, rest = monitor.snapshot(), log.part(slice(start, None))
        monitor.diagnoser.relearn()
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
