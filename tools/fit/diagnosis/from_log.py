"""A whole diagnosis from a log alone: a prediction, levels, limits, and the sensor tests."""

from dataclasses import replace
from functools import partial

import msgspec
import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.diagnosis import DiagnosisAsset, LenientSensor
from edge_agent.site.families.diagnosis_file import parse_regression, regression_json
from firmware_py.core.arrays import Floats, Mask
from tools.fit.diagnosis.fitting import FEWEST_STEPS, Draft
from tools.fit.diagnosis.health import learn_health
from tools.fit.diagnosis.levels import Standard, learn_levels
from tools.fit.diagnosis.limits import OF_CHANGES
from tools.fit.diagnosis.regression import lasting_changes, learn_regression, predictions
from tools.fit.diagnosis.rows import Rows
from tools.fit.diagnosis.stretches import Stretch, strange_stretches
from tools.fit.diagnosis.trace import Trace
from tools.fit.sensor_tests import patient_sensors

_REGRESSION_FILE = "reference.json"
_REST_MARGIN = 4  # times the longest that a tag kept one value in health
_RESTS = 0.02  # of the log: a tag that kept one value for this long may keep it for any time
_MOVES = 0.7  # of its values are new, in a tag that never rests


class FromLog:
    def __init__(self, log: Log, names: tuple[str, ...], inputs: tuple[str, ...]) -> None:
        self._names, self._inputs, self._period = names, inputs, log.period
        self._rows = Rows.of(log, names, inputs)
        self._patient = patient_sensors(log, [*names, *inputs])

    @property
    def time(self) -> Floats:
        return self._rows.time

    def strange_stretches(self) -> list[Stretch]:
        if not self._rows.is_enough():
            return []
        own = Standard.of(self._rows)
        return strange_stretches(own.unexplained(), np.sqrt(own.noise.diagonal()), own.readings)

    def learn(self, kept: Mask) -> Draft | None:
        if not (rows := self._rows.only(kept)).is_enough():
            return None
        names = self._names
        learned = learn_regression(rows.readings, rows.inputs, names, self._inputs, rows.settled)
        found = learn_levels(rows, lasting_changes(learned.regression))
        knowledge = learn_health(
            [_trace(rows, learned.residuals)],
            names,
            names,
            drifting=learned.drifting,
            floor=learned.regression.sd,
            limits_of=partial(OF_CHANGES.limits, restlessness=found.restlessness),
        )
        wandering = ", ".join(np.compress(found.wandering, names).tolist())
        remarks = [f"these drift, so mostly their quick changes count: {wandering}"]
        return Draft(
            self._asset(rows),
            {_REGRESSION_FILE: regression_json(learned.regression, self._period)},
            replace(knowledge, levels=found.levels),
            tuple(remarks * bool(wandering)),
        )

    def trace(self, draft: Draft, log: Log | None = None) -> Trace:
        rows = Rows.of(log, self._names, self._inputs) if log else self._rows
        if log and np.count_nonzero(rows.settled) < FEWEST_STEPS:
            raise InputError(f"{log.source}: gives under {FEWEST_STEPS} steps of the asset")
        regression, _ = parse_regression(draft.files[_REGRESSION_FILE])
        changes = rows.readings - predictions(regression, rows.readings, rows.inputs)
        levels = draft.knowledge.levels
        relations = rows.readings - levels.usual(rows.inputs) if levels else None
        return replace(_trace(rows, changes), relations=relations)

    def _asset(self, rows: Rows) -> DiagnosisAsset:
        sensors = {t: LenientSensor(silent_after=s.silent_after) for t, s in self._patient.items()}
        for tag, column in zip(self._names, rows.readings.T, strict=True):
            sensors[tag] = _with_stuck_test(sensors[tag], column[~np.isnan(column)])
        return DiagnosisAsset(
            estimator="diagnosis", period=self._period, model_file=_REGRESSION_FILE, sensors=sensors
        )


def _trace(rows: Rows, changes: Floats) -> Trace:
    variables = np.stack([changes, rows.readings - changes], axis=1)
    return Trace(changes, variables, np.zeros(len(changes), np.int64), after_gap=rows.after_gap)


def _with_stuck_test(sensor: LenientSensor, values: Floats) -> LenientSensor:
    rests = np.diff(np.diff(values, prepend=np.nan, append=np.nan).nonzero()[0])
    stuck_after = max(_REST_MARGIN * int(rests.max()), sensor.stuck_after)
    if stuck_after > sensor.stuck_after and rests.max() > _RESTS * len(values):
        return msgspec.structs.replace(sensor, stuck_after=0)
    never_rests = len(rests) > _MOVES * len(values)
    return msgspec.structs.replace(sensor, stuck_after=stuck_after, never_rests=never_rests)
