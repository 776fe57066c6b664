"""One quantity from several imperfect sensors: a Kalman filter with augmented bias states.

The method is that of Pottmann, Ogunnaike and Schwaber (2005), whose sections and equations the
modules cite. The state holds the process, each sensor's delay, lag and bias, and an error that all
sensors share. Lab results are out-of-sequence measurements, for which the filter rewinds.

Public: the names in `__all__`. Times in this package are steps, not seconds.
"""

from firmware_py.fusion.efficiency import efficiency, steady_variance
from firmware_py.fusion.filter import FusionFilter
from firmware_py.fusion.model import (
    CommonError,
    FusionModel,
    Process,
    Reference,
    Sensor,
    random_walk,
)
from firmware_py.fusion.settings import FusionSettings

__all__ = [
    "CommonError",
    "FusionFilter",
    "FusionModel",
    "FusionSettings",
    "Process",
    "Reference",
    "Sensor",
    "efficiency",
    "random_walk",
    "steady_variance",
]
