"""One quantity from several imperfect sensors (Pottmann, Ogunnaike and Schwaber 2005).

Public: the names in `__all__`. Times in this package are steps, not seconds.
"""

from firmware_py.fusion.efficiency import efficiency, steady_variance
from firmware_py.fusion.filter import FusionFilter
from firmware_py.fusion.model import FusionModel, Process, Reference, Sensor, random_walk

__all__ = [
    "FusionFilter",
    "FusionModel",
    "Process",
    "Reference",
    "Sensor",
    "efficiency",
    "random_walk",
    "steady_variance",
]
