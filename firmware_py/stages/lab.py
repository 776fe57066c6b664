"""The stage that takes lab results, for the estimator itself or for a correction of its output."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from firmware_py.core.alarms import Alarm
from firmware_py.core.estimator import Estimate, Estimator, Rewindable, Signals
from firmware_py.sensors.lab import LabRules, ReferenceTest
from firmware_py.stages.stage import Dependency, Stage, Stateful, Step

if TYPE_CHECKING:
    from firmware_py.soft import LabCorrection


class LabStage(Stage):
    name = "lab"
    site_keys = ("reference",)
    resizable = ("lab.history", "lab")

    def __init__(
        self,
        signals: Signals,
        estimator: Estimator,
        correction: "LabCorrection | None",
        rules: LabRules,
    ) -> None:
        assert signals.reference is not None
        learner = correction or estimator
        if not isinstance(learner, Rewindable):
            raise TypeError("an estimator with a reference needs `recall` and `absorb`")
        of = correction.of if correction else signals.outputs[0]
        self._estimator, self._correction, self._rules = estimator, correction, rules
        self._output = signals.outputs.index(of)
        self.gate = ReferenceTest(signals.reference, learner, of, rules)

    def run(self, step: Step) -> None:
        if self._correction:
            self._correction.watch(step.estimate, step.inputs, step.predicted, step.steps)
        step.lab_results = self.gate.step(step.steps, step.samples, step.notices)
        step.lab = self.gate.record
        if self._correction:
            step.published = self._correction.corrected(step.estimate)
        elif step.lab_results and not math.isnan(step.estimate.mean[0]):
            step.published = step.estimate = self._estimator.estimate()
        step.published = self._within_range(step.published)

    def _within_range(self, estimate: Estimate) -> Estimate:
        low, high, value = self._rules.low, self._rules.high, estimate.mean.item(self._output)
        if not (value < low or value > high):
            return estimate
        mean = estimate.mean.copy()
        mean[self._output] = min(max(value, low), high)
        return dataclasses.replace(estimate, mean=mean)

    def alarms(self) -> list[Alarm]:
        return self.gate.alarms() + (self._correction.alarms() if self._correction else [])

    def parts(self) -> Mapping[str, Stateful]:
        if self._correction:
            return {"reference": self.gate, "lab": self._correction}
        return {"reference": self.gate}

    @classmethod
    def depends_on(cls, keys: Mapping[str, Any], signals: Signals) -> Mapping[str, Dependency]:
        lab = keys.get("reference", {})
        return {"lab": Dependency((lab.get("tag"), lab.get("of")))}
