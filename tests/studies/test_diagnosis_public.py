"""`fit diagnosis` and `replay` with their defaults on public plants, beside plain detectors."""

import collections
import contextlib
import csv
import dataclasses
import io

import numpy as np
import pytest

from edge_agent.assets.engine import Engine
from edge_agent.site.file import load_site
from tests.support import plain_detectors
from tests.support import public_plants as plants
from tests.support.public_plants import FAULTY, HEALTHY, write
from tests.support.pump_loop import alarmed, watched
from tools.cli import main
from tools.evaluate.trace import runs_of

pytestmark = pytest.mark.study
RIVALS = (plain_detectors.static, plain_detectors.hotelling, plain_detectors.nearest)


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert main(list(map(str, arguments))) == 0


def fit(folder, case):
    faults = [f"--fault={k}={write(folder / f'{k}.csv', v)}" for k, v in case.faults.items()]
    log = write(folder / "healthy.csv", case.healthy)
    command("fit", "diagnosis", log, *faults, "--name", "a", "--out", folder)


def replay(folder, log):
    out = folder / "out.csv"
    command("replay", folder / "site.toml", write(folder / "log.csv", log), "--out", out)
    with out.open() as file:
        rows = [(r["a.alarm"], r["a.fault"], r["a.suspect"]) for r in csv.DictReader(file)]
    alarms, faults, suspects = np.transpose(rows)
    return alarms == "1", faults, suspects


@dataclasses.dataclass
class Score:
    alarms: list
    labels: list
    period: float

    def __post_init__(self):
        alarms, labels = np.concatenate(self.alarms), np.concatenate(self.labels)
        runs = list(zip(self.alarms, self.labels, strict=True))
        self.false = alarms[labels == HEALTHY].mean()
        raised = sum(own[each.start] == HEALTHY for a, own in runs for each in runs_of(a))
        self.a_month = raised * 30 * 86400 / self.period / np.sum(labels == HEALTHY)
        events = [a[each].any() for a, own in runs for each in runs_of(own == FAULTY)]
        self.found, self.events = sum(events), len(events)
        hits, faulty = alarms[labels == FAULTY].sum(), np.sum(labels == FAULTY)
        self.shown = hits / max(faulty, 1)
        self.f1 = 2 * hits / max(alarms[labels >= 0].sum() + faulty, 1)
        self.warnings = [len(a) - 1 - np.flatnonzero(~a).max(initial=-1) for a in self.alarms]

    def __str__(self):
        return (
            f"false {self.false:.1%}, {self.a_month:.1f} a month; found {self.found} of "
            f"{self.events}, in {self.shown:.1%} of rows; F1 {self.f1:.3f}; standing at the end "
            f"in {np.count_nonzero(self.warnings)}, for a median of {np.median(self.warnings):g}"
        )


def scores(folder, title, cases):
    """Ours, the rivals', and our replays."""
    replays = []
    for case in cases:
        fit(folder, case)
        replays += [replay(folder, log) for log, _ in case.runs]
    labels, period = [own for c in cases for _, own in c.runs], cases[0].healthy.period
    ours, rivals = Score([each[0] for each in replays], labels, period), []
    unfamiliar = np.concatenate([~alarms & (suspects != "") for alarms, _, suspects in replays])
    print(f"\n{title}: {ours}; unfamiliar {unfamiliar.mean():.1%}")
    for rival in RIVALS:
        alarms = [each for case in cases for each in plain_detectors.alarms(rival, case)]
        rivals.append(Score(alarms, labels, period))
        print(f"  {rival.__name__}: {rivals[-1]}")
    return ours, rivals, replays


def quiet_and_unbeaten(ours, rivals, most=0.02):
    return ours.false <= most and all(ours.found >= r.found for r in rivals if r.false <= most)


def test_the_transformer(tmp_path):
    assert scores(tmp_path, "transformer", plants.transformer())[0].false <= 0.02


def test_the_drinking_water(tmp_path):
    ours, rivals, _ = scores(tmp_path, "drinking water", plants.drinking_water())
    assert quiet_and_unbeaten(ours, rivals) and ours.found >= 39


def test_the_air_handler(tmp_path):
    """On the days of the leak the return damper is logged the other way up, which any detector
    sees. So it is scored without that column too.
    """
    ours, rivals, _ = scores(tmp_path, "air handler", plants.air_handler())
    bare, *_ = scores(tmp_path, "less the return damper", plants.air_handler(["Return Air Damper"]))
    assert quiet_and_unbeaten(ours, rivals) and ours.shown > 0.5 and bare.false <= 0.02


def test_the_flow_facility(tmp_path):
    (case,) = plants.flow_facility()
    ours, rivals, replays = scores(tmp_path, "flow facility", [case])
    right = wrong = rows = 0
    for (log, labels), (_, faults, _) in zip(case.runs, replays, strict=True):
        named = faults[labels == FAULTY]
        right, rows = right + np.sum(named == log.source), rows + len(named)
        wrong += np.sum(~np.isin(named, ("", "unknown", log.source)))
    own = replay(tmp_path, case.healthy)[0].mean()
    print(f"named {right / rows:.1%}, wrongly {wrong / rows:.1%}; its own log in alarm {own:.1%}")
    assert quiet_and_unbeaten(ours, rivals) and own <= 0.02 and wrong / rows < 0.01


def test_the_engines(tmp_path):
    ours, rivals, _ = scores(tmp_path, "engines", plants.engines())
    assert quiet_and_unbeaten(ours, rivals)
    assert np.count_nonzero(ours.warnings) >= 48 and np.median(ours.warnings) >= 35


def test_the_pump_rig(tmp_path):
    ours, *_ = scores(tmp_path, "pump rig", plants.pump_rig())
    assert ours.f1 >= 0.8 and ours.false <= 0.13


def test_tennessee_eastman_detected(tmp_path):
    ours, rivals, _ = scores(tmp_path, "Tennessee Eastman", plants.tennessee_eastman())
    assert quiet_and_unbeaten(ours, rivals, 0.03) and ours.shown >= 0.92


def test_tennessee_eastman_named(tmp_path):
    """The faults' test runs are not at hand, so names are learned from 300 rows of each run."""
    (case,) = plants.tennessee_eastman()
    case.faults = {log.source: log.part(slice(310)) for log, _ in case.runs[1:]}
    fit(tmp_path, case)
    replays = [replay(tmp_path, log) for log, _ in case.runs[1:]]
    named = [collections.Counter(filter(None, faults[310:])) for _, faults, _ in replays]
    right = [
        k for k, own in zip(case.faults, named, strict=True) if own and own[k] == max(own.values())
    ]
    print(f"\nnamed {len(right)} of 18; not {set(case.faults) - set(right)}")
    assert len(right) >= 16


def test_plants_that_had_no_say_in_the_defaults(tmp_path):
    false = [scores(tmp_path, *each)[0].false for each in plants.untuned().items()]
    assert np.median(false) <= 0.02


def monitor_of(folder, healthy):
    fit(folder, plants.Case(healthy, []))
    return Engine(load_site(folder / "site.toml")).assets["a"].monitor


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


def test_a_bias_is_laid_on_its_tag(tmp_path):
    (first, later), (tennessee,) = plants.turbine(), plants.tennessee_eastman()
    turbine, starts = monitor_of(tmp_path, first), (1500, 4000, 6500)
    counts = [bias_trials(turbine, first, later, starts, size) for size in (1, 3)]
    monitor = monitor_of(tmp_path, tennessee.healthy)
    counts.append(bias_trials(monitor, tennessee.healthy, tennessee.runs[0][0], (600,), 3))
    assert all(right >= 0.9 * seen > 0 for seen, right in counts)


def test_four_years_of_the_turbine_with_an_operator(tmp_path):
    """Who answers an alarm that has stood for three days with two weeks of `relearn`."""
    first, later = plants.turbine()
    monitor, alarms, answers, stood = monitor_of(tmp_path, first), [], 0, 0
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
