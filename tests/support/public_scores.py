"""Fits a diagnosis to a public plant, and adds up what `backtest` says of its runs."""

import numpy as np

from tests.support.public_plants import FAULTY, HEALTHY
from tools.evaluate.alarms import MONTH_S, KnownEvent
from tools.evaluate.backtest import BacktestOptions, backtest
from tools.evaluate.trace import runs_of
from tools.fit.diagnosis import DiagnosisOptions, FaultLog, fit


def site_of(case):
    faults = [FaultLog(name, log) for name, log in case.faults.items()]
    return fit(case.healthy, DiagnosisOptions(name="a", fault=faults, **case.options)).model.site()


def scored(site, log, labels, by_label=False):
    """An event is a stretch of faulty rows, or else all the rows that have one label."""
    faults = [np.flatnonzero(labels == label) for label in np.unique(labels[labels > 0])]
    spans = [log.time[rows][[0, -1]] for rows in (faults if by_label else runs_of(labels > 0))]
    events = [KnownEvent(*span.tolist()) for span in spans]
    return backtest(site, log, BacktestOptions(events=events, rows=labels >= HEALTHY)).assets["a"]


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


def total_of(cases, by_label=False):
    sites = [site_of(case) for case in cases]
    runs = [(site, run) for site, case in zip(sites, cases, strict=True) for run in case.runs]
    total = Total([scored(site, *run, by_label) for site, run in runs])
    total.sites = sites
    return total


def shares_named(case, total):
    """Of the faulty rows, those with the name of their log, and those with another fault's."""
    right = wrong = rows = 0
    for (log, labels), score in zip(case.runs, total.scores, strict=True):
        named = [score.trace.faults.get(step) for step in np.flatnonzero(labels == FAULTY)]
        right, rows = right + named.count(log.source), rows + len(named)
        wrong += sum(name not in (None, log.source) for name in named)
    return right / rows, wrong / rows
