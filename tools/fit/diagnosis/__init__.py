"""`fit diagnosis`: the baseline model and limits of a multivariate EWMA chart, and fault patterns.

`firmware_py.diagnosis` names the methods and their sources.
"""

from tools.fit.diagnosis.fitting import fit
from tools.fit.diagnosis.options import DiagnosisOptions, FaultLog

__all__ = ["DiagnosisOptions", "FaultLog", "fit"]
