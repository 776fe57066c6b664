"""The one path for every sample: predict, test the sensors, update, run the stages, report."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.arrays import Floats, some
from firmware_py.core.estimator import (
    Adaptive,
    Estimate,
    Estimator,
    Imputing,
    LateSample,
    Learner,
    Multimodal,
    Prediction,
    Signals,
)
from firmware_py.core.report import NO_DATA, LabResult, Report, Status
from firmware_py.core.snapshot import Kept, Packed, Snapshot, nest, overlay, part
from firmware_py.sensors.gate import Screening, explaining_jump, screen
from firmware_py.sensors.health import SensorHealth
from firmware_py.sensors.lab import LabRules
from firmware_py.sensors.limits import SensorLimits, TestSettings
from firmware_py.stages import DiagnosisStage, FaultStage, LabStage
from firmware_py.stages.stage import Output, Stage, Stateful, Step

if TYPE_CHECKING:
    from firmware_py.diagnosis import Diagnoser
    from firmware_py.soft import LabCorrection

_DEFAULT_LIMITS = SensorLimits()
_TOLD_JUMP_SD = 50.0  # sensors that agree on this much may share a fault, such as their PLC
_JUMP_REST_STEPS = 100
_NO_RESULT = LabResult(LateSample(math.nan, math.nan), math.nan, math.nan, Status.MISSING)
# For an estimator with no readings. Its reports share these, so nobody may write to them.
_NO_STATUS, _NONE_USABLE = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=bool)
_NO_VALUE, _MISSING = np.array([math.nan]), np.array([Status.MISSING.value])
_NO_VALUE.flags.writeable = _MISSING.flags.writeable = False


class Monitor:
    """An estimator under the sensor tests. `limits` is keyed by the name of a reading or input.

    `signals` gives those other names than the estimator has for them. `correction` takes the lab
    results of an estimator that does not take them itself. After the estimator, each step goes
    through `stages`: those of lab, faults and diagnosis that apply, and then any that were added.
    """

    _KEPT = Kept(inputs="_inputs", inputs_silent="_inputs_silent", jump_rest="_jump_rest")

    def __init__(
        self,
        estimator: Estimator,
        limits: Mapping[str, SensorLimits] | None = None,
        settings: TestSettings | None = None,
        diagnoser: "Diagnoser | None" = None,
        signals: Signals | None = None,
        correction: "LabCorrection | None" = None,
        lab_rules: LabRules | None = None,
    ) -> None:
        self.estimator, self.diagnoser = estimator, diagnoser
        signals = signals or estimator.signals
        if correction:
            signals = dataclasses.replace(signals, reference=correction.lab_name)
        self.signals = signals
        limits = limits or {}
        self._health = SensorHealth(
            signals.readings,
            [limits.get(name, _DEFAULT_LIMITS) for name in signals.readings],
            settings or TestSettings(),
        )
        self._adaptive = estimator if isinstance(estimator, Adaptive) else None
        self._multimodal = estimator if isinstance(estimator, Multimodal) else None
        self._learner = estimator if isinstance(estimator, Learner) else None
        self._imputing = isinstance(estimator, Imputing)
        self.stages: list[Stage] = []
        self.lab_gate = None
        if signals.reference is not None:
            lab = LabStage(signals, estimator, correction, lab_rules or LabRules())
            self.stages.append(lab)
            self.lab_gate = lab.gate
        if signals.faults:
            self.stages.append(FaultStage(signals.faults))
        if diagnoser:
            self.stages.append(DiagnosisStage(diagnoser, signals, estimator, self._health))
        self._inputs = np.full(len(signals.inputs), np.nan)
        self._inputs_silent = np.zeros(len(signals.inputs), dtype=np.int64)
        self._all_inputs_came = True  # in the last step
        self._jump_rest = 0  # steps before another jump is told of
        self._inputs_patience = np.array(
            [limits.get(name, _DEFAULT_LIMITS).silent_after_steps for name in signals.inputs]
        )
        self._as_new = Packed(self.snapshot())

    def add_stage(self, stage: Stage) -> None:
        """It runs after the others. Add it before the first step."""
        self.stages.append(stage)
        self._as_new = Packed(self.snapshot())

    @property
    def stage_outputs(self) -> tuple[Output, ...]:
        """What the stages put in `Report.outputs`."""
        return tuple(output for stage in self.stages for output in stage.outputs)

    def step(
        self,
        readings: Floats,
        inputs: Floats | None = None,
        steps: int = 1,
        samples: Sequence[LateSample] = (),
    ) -> Report:
        """Move `steps` periods on. NaN means no new value; a missing input keeps its last."""
        readings = np.array(readings, dtype=float)
        if not math.isfinite(sum(values := readings.tolist())):
            readings[np.isinf(readings)] = np.nan
            values = readings.tolist()
        notices: list[Notice] = []
        ready, covariance = self._hold(inputs), None
        given = inputs if self._imputing and inputs is not None else self._inputs
        if ready and not self.signals.readings:  # as a soft sensor: there is no sensor to test
            predicted = innovations = self.estimator.predict(given, steps).mean
            status = _NO_STATUS
            if self._learner:
                self._learner.trust(not self._all_inputs_came, False)
            self.estimator.update(readings, _NONE_USABLE)
            notices += self._learner.notices() if self._learner else []
        elif ready:
            expected = self.estimator.predict(given, steps)
            prediction, screening = self._screen(readings, values, expected, notices)
            verdicts, returned = self._health.judge(values, prediction, screening)
            status = np.array(verdicts, dtype=np.int64)
            if self._adaptive:
                for sensor, offset in returned.items():
                    self._adaptive.relearn_bias(sensor, offset**2)
            if self._learner:
                suspect, failed = self._health.doubts()
                self._learner.trust(suspect or not self._all_inputs_came, failed)
            self.estimator.update(readings, np.logical_not(status))  # OK is 0
            notices += self._learner.notices() if self._learner else []
            predicted, innovations = expected.mean, screening.standardised
            covariance = expected.covariance
        else:
            predicted = innovations = np.full(len(readings), np.nan)
            status = np.full(len(readings), Status.MISSING.value)
        estimate = self.estimator.estimate() if ready else self._unknown()
        step = Step(
            steps, self._inputs, samples, readings, predicted, status, estimate, estimate, notices
        )
        for stage in self.stages:
            stage.run(step)
        return self._report(step, innovations, covariance)

    def _report(self, step: Step, innovations: Floats, covariance: Floats | None) -> Report:
        readings, predicted, status = step.readings, step.predicted, step.status
        if self.signals.reference is not None:  # it is reported like one more sensor
            last = _NO_RESULT
            for result in step.lab_results:
                last = last if result.again else result
            if last is _NO_RESULT and not self.signals.readings:
                readings = predicted = innovations = _NO_VALUE
                status = _MISSING
            else:
                readings = np.array([*readings.tolist(), last.sample.value])
                predicted = np.array([*predicted.tolist(), last.expected])
                innovations = np.array([*innovations.tolist(), last.innovation])
                status = np.array([*status.tolist(), last.status.value])
        return Report(
            step.published,
            readings,
            predicted,
            innovations,
            status,
            self.alarms(),
            tuple(step.notices),
            step.diagnosis,
            step.lab,
            step.lab_results,
            step.outputs,
            covariance,
        )

    def alarms(self) -> tuple[Alarm, ...]:
        alarms = self._health.alarms()
        for stage in self.stages:
            alarms += stage.alarms()
        if self._learner:
            alarms += self._learner.alarms()
        if not self._all_inputs_came:
            for i in (self._inputs_silent > self._inputs_patience).nonzero()[0]:
                name = self.signals.inputs[i]
                alarms.append(Alarm(name, NO_DATA, f"the input {name} has stopped giving values"))
        return tuple(alarms)

    def live_inputs(self, steps: int) -> dict[str, float]:
        """The latest value of each input that has given one in the last so many steps."""
        latest = zip(self.signals.inputs, self._inputs.tolist(), self._inputs_silent, strict=True)
        return {name: value for name, value, silent in latest if silent < steps and value == value}

    def reset(self) -> None:
        """Start over. The detectors go with the estimator, as their evidence was its making."""
        snapshot = self._as_new.unpacked()
        for stage in self.stages:
            snapshot.update(stage.lasting())
        self.restore(snapshot)

    def _hold(self, inputs: Floats | None) -> bool:
        """Keep the latest inputs, and say whether enough of them have been seen."""
        if not self.signals.inputs:
            return True
        if inputs is None:
            raise ValueError(f"this estimator needs the inputs {', '.join(self.signals.inputs)}")
        latest = np.array(inputs, dtype=float)
        whole = latest.shape == self._inputs.shape and math.isfinite(sum(latest.tolist()))
        if whole and self._all_inputs_came:  # as nearly always
            self._inputs = latest
            return True
        known = np.isfinite(latest)
        self._inputs = np.where(known, latest, self._inputs)
        self._inputs_silent = np.where(known, 0, self._inputs_silent + 1)
        self._all_inputs_came = not some(self._inputs_silent)
        unseen = np.count_nonzero(np.isnan(self._inputs))
        return bool(unseen < len(self._inputs) if self._imputing else not unseen)

    def _unknown(self) -> Estimate:
        unknown = np.full(len(self.signals.outputs), np.nan)
        return Estimate(unknown, unknown)

    def _screen(
        self, readings: Floats, values: list[float], prediction: Prediction, notices: list[Notice]
    ) -> tuple[Prediction, Screening]:
        """Find the outliers, unless it is the prediction that turns out to be wrong."""
        self._jump_rest -= self._jump_rest > 0
        candidates = self._health.candidates(values)
        innovation = readings - prediction.mean
        if any(map(math.isnan, compress(innovation.tolist(), candidates))):
            return self._reacquire(readings, candidates, prediction)
        limits = self._health.outlier_limits()
        screening = screen(innovation, prediction.covariance, candidates, limits)
        if not screening.rejected:
            return prediction, screening
        if self._multimodal:  # a change of mode is rare, and so lies far out in the mixture
            other = self._multimodal.likeliest(readings, np.array(candidates))
            second = screen(readings - other.mean, other.covariance, candidates, limits)
            if len(second.rejected) < len(screening.rejected):
                prediction, screening = other, second
        if self._adaptive:
            jump = self._adaptive.jump_covariance
            if factor := explaining_jump(
                innovation, prediction.covariance, jump, screening, limits
            ):
                self._tell_of_jump(innovation, prediction, screening, notices)
                prediction = self._adaptive.widen(factor)
                return prediction, screen(innovation, prediction.covariance, candidates, limits)
        if self._health.lost(screening):
            notices.append(
                Notice("reacquired", "every sensor disagreed, so the estimate restarted from them")
            )
            return self._reacquire(readings, candidates, prediction)
        return prediction, screening

    def _tell_of_jump(
        self, innovation: Floats, prediction: Prediction, first: Screening, notices: list[Notice]
    ) -> None:
        sizes = np.abs(innovation) / np.sqrt(prediction.covariance.diagonal())
        shared = sorted(sizes[i] for i in first.rejected)[-2]
        if shared >= _TOLD_JUMP_SD and not self._jump_rest:
            self._jump_rest = _JUMP_REST_STEPS
            detail = f"sensors jumped together by {shared:.0f} sd, and the estimate followed them"
            notices.append(Notice("jump", detail))

    def _reacquire(
        self, readings: Floats, candidates: list[bool], prediction: Prediction
    ) -> tuple[Prediction, Screening]:
        self._health.forget_innovations()
        if self._adaptive:
            prediction = self._adaptive.reacquire(readings, np.array(candidates))
            innovation = readings - prediction.mean
        else:
            if not np.isnan(prediction.mean).any():
                self.estimator.restore(part(self._as_new.unpacked(), "estimator"))
                prediction = self.estimator.predict(self._inputs, 1)
            innovation = readings * 0.0  # it has no opinion worth testing against
        limits = self._health.outlier_limits()
        return prediction, screen(innovation, prediction.covariance, candidates, limits)

    def _parts(self) -> dict[str, Stateful]:
        parts: dict[str, Stateful] = {"estimator": self.estimator, "health": self._health}
        for stage in self.stages:
            parts.update(stage.parts())
        return parts

    def snapshot(self) -> Snapshot:
        parts = {name: owner.snapshot() for name, owner in self._parts().items()}
        return nest(own=self._KEPT.take(self), **parts)

    def restore(self, snapshot: Snapshot) -> None:
        """What the snapshot of an earlier release lacks starts fresh."""
        snapshot = overlay(snapshot, self._as_new.unpacked())
        self._KEPT.put(self, part(snapshot, "own"))
        self._all_inputs_came = not some(self._inputs_silent)
        for name, owner in self._parts().items():
            owner.restore(part(snapshot, name))
