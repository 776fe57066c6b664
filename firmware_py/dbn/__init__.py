"""Your own nonlinear plant as a dynamic Bayes net (Lerner, Moses, Scott, McIlraith and Koller).

Public: the names in `__all__`. Times in this package are steps, not seconds.
"""

from firmware_py.dbn.discrepancy import Discrepancy
from firmware_py.dbn.filter import NetworkFilter
from firmware_py.dbn.forecast import Forecast, Outlook
from firmware_py.dbn.network import Network, NetworkError

__all__ = ["Discrepancy", "Forecast", "Network", "NetworkError", "NetworkFilter", "Outlook"]
