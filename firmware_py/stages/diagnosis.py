"""The stage that diagnoses the plant from the estimator's residuals."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from firmware_py.core.alarms import Alarm
from firmware_py.core.arrays import Floats, some
from firmware_py.core.estimator import Amendable, Estimator, Signals
from firmware_py.core.snapshot import Snapshot, nest
from firmware_py.sensors.health import SensorHealth
from firmware_py.stages.stage import Answer, Dependency, Output, Stage, Stateful, Step

if TYPE_CHECKING:
    from firmware_py.diagnosis import Diagnoser


class DiagnosisStage(Stage):
    name = "diagnosis"
    site_keys = ("diagnosis",)
    resizable = ("diagnosis",)
    commands = ("relearn", "revert")

    def __init__(
        self, diagnoser: "Diagnoser", signals: Signals, estimator: Estimator, health: SensorHealth
    ) -> None:
        self._diagnoser, self._health = diagnoser, health
        self._amendable = estimator if isinstance(estimator, Amendable) else None
        self._expected = [f"{tag}.expected" for tag in signals.readings]
        self.outputs = (
            Output("drift"),
            Output("trend", ("", "rising", "steady", "falling")),
            *map(Output, self._expected),
        )
        if diagnoser.knowledge.visits:
            self.outputs += (Output("batch_score"),)

    def run(self, step: Step) -> None:
        """A reading that the sensor tests put out says nothing of the plant."""
        diagnoser = self._diagnoser
        believed = step.readings
        if some(step.status):  # OK is 0
            believed = np.where(step.status, np.nan, believed)
        diagnoser.observe(believed, step.predicted, step.estimate, step.steps, step.inputs)
        if (grain := diagnoser.grain) is not None:
            self._health.coarsen(grain)
        step.notices += diagnoser.notices()
        step.diagnosis = found = diagnoser.diagnosis()
        step.outputs["drift"], step.outputs["trend"] = found.drift, found.trend
        if diagnoser.knowledge.visits:
            step.outputs["batch_score"] = diagnoser.batch_score
        if found.expected is None:
            step.outputs.update(dict.fromkeys(self._expected, math.nan))
        else:
            step.outputs.update(zip(self._expected, found.expected.tolist(), strict=True))
        if (stand_ins := diagnoser.stand_ins) is not None:
            self._stand_in(stand_ins, step)

    def _stand_in(self, stand_ins: Floats, step: Step) -> None:
        """The diagnosis has estimated some tags from the others, which beats their prediction."""
        if self._amendable:
            self._amendable.amend(stand_ins)
        step.predicted = np.where(np.isfinite(stand_ins), stand_ins, step.predicted)

    def alarms(self) -> list[Alarm]:
        return self._diagnoser.alarms()

    def obey(self, command: str, steps: int | None) -> Answer:
        if command == "relearn":
            return Answer(*self._diagnoser.relearn(steps))
        self._diagnoser.revert()
        return Answer("what was normal before the last relearn is normal again")

    def parts(self) -> Mapping[str, Stateful]:
        return {"diagnosis": self._diagnoser}

    def lasting(self) -> Snapshot:
        return nest(diagnosis=self._diagnoser.learned())

    @classmethod
    def depends_on(cls, keys: Mapping[str, Any], signals: Signals) -> Mapping[str, Dependency]:
        wish = keys.get("diagnosis")
        if not wish:
            return {"diagnosis": Dependency(None)}
        return {"diagnosis": Dependency(wish.get("method", "patterns"), wish["file"])}
