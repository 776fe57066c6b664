"""Estimates that learn from a lab: the soft sensor, and the correction of any other's output.

The method is an exponentially weighted ensemble of online regressions (Cesa-Bianchi and Lugosi,
Prediction, Learning, and Games, 2006). Its members, the candidates, are of two kinds:

- dynamic linear models, which are Kalman filters on the weights of a regression (West and
  Harrison, Bayesian Forecasting and Dynamic Models, 1997), in `regression`;
- Gaussian processes over a window of recent results (Rasmussen and Williams, Gaussian Processes
  for Machine Learning, 2006), in `gaussian_process`.

Either kind may work on the logarithm of the result. A step goes through `inputs`, which finds and
replaces the inputs that have failed, `features`, which lags them, and `learner`. The tuned
constants are in `settings`.

Public: the names in `__all__`. Times in this package are steps, not seconds.
"""

from firmware_py.soft.correction import LabCorrection
from firmware_py.soft.model import SoftModel
from firmware_py.soft.prior import Lab
from firmware_py.soft.sensor import SoftSensor

__all__ = ["Lab", "LabCorrection", "SoftModel", "SoftSensor"]
