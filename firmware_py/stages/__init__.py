"""What follows the estimator in each step of a `Monitor`, as a list of named stages."""

from firmware_py.stages.diagnosis import DiagnosisStage
from firmware_py.stages.faults import FaultStage
from firmware_py.stages.lab import LabStage
from firmware_py.stages.limits import LimitStage
from firmware_py.stages.stage import Stage

__all__ = ["RESIZABLE", "STAGES", "DiagnosisStage", "FaultStage", "LabStage", "LimitStage"]

# In the order in which they run.
STAGES: tuple[type[Stage], ...] = (LabStage, FaultStage, DiagnosisStage, LimitStage)
# The parts of a monitor's snapshot that settings size, and that can start afresh alone.
RESIZABLE = tuple(part for stage in STAGES for part in stage.resizable)
