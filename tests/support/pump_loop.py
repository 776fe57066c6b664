"""A small plant for the diagnosis: six tags that follow a wandering load and a valve."""

import dataclasses

import numpy as np
from scipy.signal import lfilter

from edge_agent.common.tidy_log import Log
from tools.fit.diagnosis.draft import learn_from_healthy
from tools.fit.diagnosis.faults import learn_faults
from tools.fit.diagnosis.from_log import FromLog

TAGS = ("flow", "head", "current", "power", "inlet", "outlet")
NOISE = 0.05
_LEVELS = np.array([30.0, 12.0, 8.0, 55.0, 20.0, 45.0])
_GAINS = np.array(  # of the load, the weather and the valve
    [[1.0, -0.8, 0.9, 1.2, 0.0, 0.7], [0.0, 0.3, 0.0, 0.2, 1.0, 1.0], [0.5, 0.4, 0.3, 0, 0, -0.2]]
)


def pump_log(seed, rows, valve=None, **offsets):
    """A row a minute. An offset is a number or an array, added to that tag."""
    rng = np.random.default_rng(seed)
    causes = lfilter([0.14], [1, -0.99], rng.normal(size=(rows + 300, 2)), axis=0)[300:]
    usual = np.repeat(rng.choice([-1.0, 0.0, 1.0], rows // 50 + 1), 50)[:rows]
    valve = usual if valve is None else valve + np.zeros(rows)
    values = _LEVELS + np.column_stack([causes, valve]) @ _GAINS
    values += NOISE * rng.normal(size=values.shape)
    for tag, offset in offsets.items():
        values[:, TAGS.index(tag)] += offset
    time = 1.7e9 + 60.0 * np.arange(rows)
    return Log("pump.csv", time, (*TAGS, "valve"), np.column_stack([values, valve]), dated=True)


def during(rows, start, end=None, size=1.0):
    offset = np.zeros(rows)
    offset[start:end] = size
    return offset


def fitted(log, names=TAGS, inputs=("valve",), **fault_logs):
    source = FromLog(log, names, inputs)
    draft, _ = learn_from_healthy(source)
    if not fault_logs:
        return draft
    traces = {name: [source.trace(draft, own)] for name, own in fault_logs.items()}
    return dataclasses.replace(draft, knowledge=learn_faults(draft.knowledge, traces))


def monitor_for(draft):
    model = draft.finished()
    return model.asset.build_monitor(model.folder, {})


def watched(monitor, log):
    """The report of each row."""
    signals = monitor.signals
    readings, inputs = (
        log.values[:, [log.tags.index(tag) for tag in tags]]
        for tags in (signals.readings, signals.inputs)
    )
    steps = np.round(np.diff(log.time, prepend=-log.period + log.time[0]) / log.period).astype(int)
    return list(map(monitor.step, readings, inputs, steps.tolist()))


def alarmed(reports):
    return np.array([bool(report.alarms) for report in reports])


def standing(report):
    return {(alarm.source, alarm.reason) for alarm in report.alarms}
