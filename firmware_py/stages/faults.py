"""The stage that raises alarms for the faults that an estimator gives probabilities for."""

from collections.abc import Mapping, Sequence
from typing import Any

from firmware_py.core.alarms import Alarm
from firmware_py.core.estimator import Signals
from firmware_py.core.fault_alarms import FaultAlarms
from firmware_py.stages.stage import Dependency, Stage, Stateful, Step


class FaultStage(Stage):
    name = "faults"
    resizable = ("faults",)

    def __init__(self, names: Sequence[str]) -> None:
        self._faults = FaultAlarms(names)

    def run(self, step: Step) -> None:
        if step.estimate.faults is not None:
            self._faults.observe(step.estimate.faults)

    def alarms(self) -> list[Alarm]:
        return self._faults.alarms()

    def parts(self) -> Mapping[str, Stateful]:
        return {"faults": self._faults}

    @classmethod
    def depends_on(cls, keys: Mapping[str, Any], signals: Signals) -> Mapping[str, Dependency]:
        return {"faults": Dependency(signals.faults)}
