"""Fault detection and isolation by multivariate statistical process control.

Detection is a multivariate EWMA chart (Lowry, Woodall, Champ and Rigdon 1992): residuals are
averaged over three horizons, and each average's Mahalanobis distance is held to a limit. The
suspect is found by reconstruction-based contributions (Alcala and Qin 2009). Batches are compared
with the mean trajectory (Nomikos and MacGregor 1995). Faults are named by Gaussian patterns, or by
the signatures of Olivier-Maget, Hétreux, Le Lann and Le Lann (2009).

Public: the names in `__all__`. `plantwatch fit diagnosis` makes the `Knowledge`.
"""

from firmware_py.diagnosis.diagnoser import Diagnoser
from firmware_py.diagnosis.knowledge import Knowledge

__all__ = ["Diagnoser", "Knowledge"]
