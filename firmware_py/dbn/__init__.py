"""Your own nonlinear plant as a dynamic Bayes net.

The method is assumed-density filtering, with a cubature rule for each node, from Lerner, Moses,
Scott, McIlraith and Koller, "Monitoring a complex physical system using a hybrid dynamic Bayes net"
(2002). Hidden faults are tracked by an interacting multiple model filter.

Public: the names in `__all__`. Times in this package are steps, not seconds.
"""

from firmware_py.dbn.discrepancy import Discrepancy
from firmware_py.dbn.filter import NetworkFilter
from firmware_py.dbn.forecast import Forecast, Outlook
from firmware_py.dbn.network import Network, NetworkError

__all__ = ["Discrepancy", "Forecast", "Network", "NetworkError", "NetworkFilter", "Outlook"]
