"""`fit dbn`: a network's constants and noises, by maximum likelihood and by simulation error.

The likelihood is that of the filter's innovations: the prediction-error method, solved by Fisher
scoring (`likelihood.py`). Where the equations are wrong in form, the error of a free run is scored
too (`estimation.py`), and what is left of it widens the bands (`discrepancy.py`).
"""

from tools.fit.dbn.fitting import fit
from tools.fit.dbn.options import AIMS, DbnOptions

__all__ = ["AIMS", "DbnOptions", "fit"]
