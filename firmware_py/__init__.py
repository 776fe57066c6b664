"""The estimators: values in, values out. numpy only; no I/O, clock, thread or global random state.

Public: the names in `__all__` here and in each family. Other modules may change.
"""

from firmware_py.assumed import AssumedModel, State
from firmware_py.estimator import Estimate, Estimator, LateSample, Prediction, Signals
from firmware_py.gaussian import Gaussian
from firmware_py.limits import SensorLimits, TestSettings
from firmware_py.monitor import Monitor
from firmware_py.report import Alarm, Notice, Report, Status

__all__ = [
    "Alarm",
    "AssumedModel",
    "Estimate",
    "Estimator",
    "Gaussian",
    "LateSample",
    "Monitor",
    "Notice",
    "Prediction",
    "Report",
    "SensorLimits",
    "Signals",
    "State",
    "Status",
    "TestSettings",
]
