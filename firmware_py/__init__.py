"""The estimators: values in, values out. numpy only; no I/O, clock, thread or global random state.

Public: the names in `__all__` here and in each family. Other modules may change.
"""

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.estimator import Estimate, Estimator, LateSample, Prediction, Signals
from firmware_py.core.gaussian import Gaussian
from firmware_py.core.report import Report, Status
from firmware_py.models.assumed import AssumedModel, Parameter, State
from firmware_py.models.equations import Equations
from firmware_py.monitor import Monitor
from firmware_py.sensors.limits import SensorLimits, TestSettings

__all__ = [
    "Alarm",
    "AssumedModel",
    "Equations",
    "Estimate",
    "Estimator",
    "Gaussian",
    "LateSample",
    "Monitor",
    "Notice",
    "Parameter",
    "Prediction",
    "Report",
    "SensorLimits",
    "Signals",
    "State",
    "Status",
    "TestSettings",
]
