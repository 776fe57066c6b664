"""A whole diagnosis from a log alone: a prediction, levels, limits, and the sensor tests."""

from dataclasses import replace
from functools import partial

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.diagnosis import DiagnosisAsset, LenientSensor
from edge_agent.site.families.diagnosis_file import parse_regression, regression_json
from firmware_py.core.arrays import Floats, Mask
from tools.data.model import Model
from tools.data.profile import profiles
from tools.fit.diagnosis.draft import FEWEST_STEPS, Draft
from tools.fit.diagnosis.health import learn_health
from tools.fit.diagnosis.levels import Standard, learn_levels
from tools.fit.diagnosis.limits import OF_CHANGES
from tools.fit.diagnosis.options import DiagnosisOptions
from tools.fit.diagnosis.regression import lasting_changes, learn_regression, predictions
from tools.fit.diagnosis.rows import Rows, roles
from tools.fit.diagnosis.stretches import Stretch, strange_stretches
from tools.fit.diagnosis.trace import Trace
from tools.fit.refit import check_runs, refitted

_REGRESSION_FILE = "reference.json"


def log_source(
    log: Log, options: DiagnosisOptions, base: Model | None, warnings: list[str]
) -> "FromLog":
    """A refit has the signals and inputs of `base`, unless the options name others."""
    signals, inputs = list(options.signals), list(options.inputs)
    if base:
        check_runs(base)
        own = base.asset.site_signals(base.asset.build_estimator(base.folder).signals)
        inputs = inputs or [tag for tag in own.inputs if tag not in signals]
        signals = signals or [tag for tag in own.readings if tag not in inputs]
    return FromLog(log, *roles(log, signals, inputs, warnings), options.name, base)


class FromLog:
    """`names` and `inputs` are columns of the log. The model calls them what `base` does."""

    def __init__(
        self,
        log: Log,
        names: tuple[str, ...],
        inputs: tuple[str, ...],
        name: str = "asset",
        base: Model | None = None,
    ) -> None:
        self._log, self._names, self.inputs, self._name, self._base = log, names, inputs, name, base
        self._rows = Rows.of(log, names, inputs)
        renamed = base.asset.tags if base else {}
        self._own = {tag: own for own, tag in renamed.items() if tag in (*names, *inputs)}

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
        names, inputs = (tuple(self._own.get(t, t) for t in a) for a in (self._names, self.inputs))
        learned = learn_regression(rows.readings, rows.inputs, names, inputs, rows.settled)
        found = learn_levels(rows, lasting_changes(learned.regression))
        knowledge = learn_health(
            [_trace(rows, learned.residuals)],
            names,
            names,
            drifting=learned.drifting,
            floor=learned.regression.sd,
            limits_of=partial(OF_CHANGES.limits, restlessness=found.restlessness),
        )
        wandering = ", ".join(np.compress(found.wandering, self._names).tolist())
        remarks = [f"these drift, so mostly their quick changes count: {wandering}"]
        return Draft(
            self._model(rows, regression_json(learned.regression, self._log.period)),
            replace(knowledge, levels=found.levels),
            tuple(remarks * bool(wandering)),
        )

    def trace(self, draft: Draft, log: Log | None = None) -> Trace:
        rows = Rows.of(log, self._names, self.inputs) if log else self._rows
        if log and np.count_nonzero(rows.settled) < FEWEST_STEPS:
            raise InputError(f"{log.source}: gives under {FEWEST_STEPS} steps of the asset")
        regression, _ = parse_regression(draft.model.files[_REGRESSION_FILE])
        changes = rows.readings - predictions(regression, rows.readings, rows.inputs)
        levels = draft.knowledge.levels
        relations = rows.readings - levels.usual(rows.inputs) if levels else None
        return replace(_trace(rows, changes), relations=relations)

    def _model(self, rows: Rows, regression: bytes) -> Model:
        """The sensor tests are set by these rows, unless the base has settings for that tag."""
        steps = np.searchsorted(self.time, self._log.time, "right") - 1
        seen = self._log.part(np.isin(self.time, rows.time)[steps])
        kept, sensors = self._base.asset.sensor_configs() if self._base else {}, {}
        for tag, profile in profiles(seen, (*self._names, *self.inputs)).items():
            if tag in kept:
                sensors[tag] = kept[tag]
            elif tag in self._names:
                sensors[tag] = LenientSensor(
                    silent_after=profile.silent_after,
                    stuck_after=profile.stuck_after,
                    never_rests=profile.never_rests and profile.stuck_after > 0,
                )
            else:
                sensors[tag] = LenientSensor(silent_after=profile.silent_after)
        return refitted(
            self._name,
            self._base,
            DiagnosisAsset,
            {_REGRESSION_FILE: regression},
            [],
            estimator="diagnosis",
            period=self._log.period,
            model_file=_REGRESSION_FILE,
            sensors=sensors,
            tags={own: tag for tag, own in self._own.items()},
        )


def _trace(rows: Rows, changes: Floats) -> Trace:
    variables = np.stack([changes, rows.readings - changes], axis=1)
    return Trace(changes, variables, np.zeros(len(changes), np.int64), after_gap=rows.after_gap)
