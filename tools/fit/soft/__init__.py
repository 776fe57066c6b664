"""`fit soft`: a soft sensor from inputs and a sparse, late lab.

Dead times and lags are found by forward selection, and every variance and length scale by the
marginal likelihood (Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006, chapter
5). `firmware_py.soft` describes the estimator that is fitted. The tuned constants are in
`settings`.
"""

from tools.fit.soft.fitting import fit
from tools.fit.soft.options import SoftOptions

__all__ = ["SoftOptions", "fit"]
