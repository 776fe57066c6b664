"""`fit fusion`: the errors of several sensors of one quantity, for a Kalman filter with biases."""

from tools.fit.fusion.fitting import fit
from tools.fit.fusion.options import FusionOptions

__all__ = ["FusionOptions", "fit"]
