"""A diagnosis on top of an asset of a site, from the residuals of that asset's own estimator."""

import copy
import dataclasses

import numpy as np

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.diagnosis import DiagnosisAsset
from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis.knowledge import SETTLING_STEPS
from firmware_py.diagnosis.symptoms import Symptoms
from tools.data.model import Model
from tools.evaluate.replay import Replay
from tools.fit.diagnosis.draft import FEWEST_STEPS, Draft
from tools.fit.diagnosis.health import learn_health
from tools.fit.diagnosis.rows import FEWEST_ROWS
from tools.fit.diagnosis.stretches import Stretch, strange_stretches
from tools.fit.diagnosis.trace import Trace, trace_of
from tools.fit.refit import check_runs


class FromSite:
    """By default it watches the asset's readings, or its outputs if it has none."""

    def __init__(self, log: Log, base: Model, symptoms: tuple[str, ...]) -> None:
        check_runs(base)
        self._model, asset = base.undiagnosed(), base.asset
        self._signals = signals = asset.build_estimator(base.folder).signals
        own_names = {tag: name for name, tag in asset.tags.items()}
        symptoms = tuple(own_names.get(tag, tag) for tag in symptoms)
        self._symptoms = symptoms or signals.readings or signals.outputs
        try:
            Symptoms(self._symptoms, signals)
        except ValueError as error:
            raise InputError(f"--signals: {error}") from None
        simulated = isinstance(asset, DiagnosisAsset) and asset.model
        self._variables = signals.outputs if simulated else self._symptoms
        self._phases = signals.modes if simulated else ()
        self.time, self._healthy = self._run(log)
        if absent := np.compress(np.isnan(self._healthy.symptoms).all(0), self._symptoms).tolist():
            raise InputError(f"{log.source}: gives no residual of '{absent[0]}'")

    def before(self, moment: float) -> "FromSite":
        """As if the log had ended there."""
        early, kept = copy.copy(self), self.time < moment
        early.time, early._healthy = self.time[kept], self._healthy.only(kept)
        return early

    def strange_stretches(self) -> list[Stretch]:
        if len(self.time) < FEWEST_ROWS:
            return []
        symptoms = self._healthy.symptoms
        residuals = (symptoms - np.nanmedian(symptoms, axis=0)) * self._healthy.looked[:, None]
        return strange_stretches(residuals, 0.1 * np.nanstd(symptoms, axis=0) + 1e-100, None)

    def learn(self, kept: Mask) -> Draft | None:
        trace = self._healthy.only(kept)
        if np.isfinite(trace.symptoms[trace.looked]).sum(axis=0).min() < FEWEST_STEPS:
            return None
        knowledge = learn_health([trace], self._symptoms, self._variables, self._phases)
        return Draft(self._model, knowledge)

    def trace(self, draft: Draft, log: Log | None = None) -> Trace:
        return self._run(log)[1] if log else self._healthy

    def _run(self, log: Log) -> tuple[Floats, Trace]:
        engine = Engine(self._model.always_running().site())  # the log's stops have been cut
        steps = {
            time: outcome.report
            for time, outcomes in Replay(engine, log, record=False).steps()
            for outcome in outcomes
            if outcome.report
        }
        if len(steps) < FEWEST_STEPS:
            raise InputError(f"{log.source}: gives under {FEWEST_STEPS} steps of the asset")
        time = np.array(list(steps))
        trace = trace_of(steps.values(), self._signals, self._symptoms, self._variables)
        longest = (SETTLING_STEPS + 0.5) * self._model.asset.period
        after_gap = np.diff(time, prepend=-np.inf) > longest
        phases = trace.phases * bool(self._phases)
        return time, dataclasses.replace(trace, phases=phases, after_gap=after_gap)
