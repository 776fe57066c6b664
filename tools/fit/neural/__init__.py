"""`fit neural`: the adaptive neural state filter of Parlos, Menon and Atiya (2002).

Its networks are trained by teacher forcing and then by backpropagation through time
(`training.py`). With an assumed model, an extended Kalman filter is tuned first (`extended.py`). It
is the network's teacher, and is kept in its place unless the network clearly beats it.
"""

from tools.fit.neural.fitting import fit
from tools.fit.neural.options import NeuralOptions

__all__ = ["NeuralOptions", "fit"]
