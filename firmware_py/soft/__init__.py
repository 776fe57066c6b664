"""Estimates that learn from a lab: the soft sensor, and the correction of any other's output.

Public: the names in `__all__`. Times in this package are steps, not seconds.
"""

from firmware_py.soft.correction import LabCorrection
from firmware_py.soft.learner import Lab
from firmware_py.soft.sensor import SoftModel, SoftSensor

__all__ = ["Lab", "LabCorrection", "SoftModel", "SoftSensor"]
