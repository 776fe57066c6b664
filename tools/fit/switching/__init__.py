"""`fit switching`: a jump Markov linear system, identified from inputs and outputs.

Each mode is an ARX model with a dead time. The Baum-Welch algorithm finds the modes (`regimes.py`),
validation rows choose their number and order (`search.py`), and expectation-maximisation with a
Kalman smoother then tells the sensor's noise from the plant's (`em.py`).
"""

from tools.fit.switching.fitting import fit
from tools.fit.switching.options import SwitchingOptions

__all__ = ["SwitchingOptions", "fit"]
