"""Names faults from the residuals of any estimator, after Olivier-Maget and others (2009).

Public: the names in `__all__`. `plantwatch fit diagnosis` makes the `Knowledge`.
"""

from firmware_py.diagnosis.diagnoser import Diagnoser
from firmware_py.diagnosis.knowledge import Knowledge

__all__ = ["Diagnoser", "Knowledge"]
