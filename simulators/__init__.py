"""The plants as they are: physics, instruments, faults, and a Modbus server in front of them.

Nothing here knows the estimators, whose models are simpler and have other parameters. Public: the
names in `__all__`, which are what a user's own plant needs.
"""

from simulators.instruments import Instrument, Laboratory
from simulators.plant import Plant

__all__ = ["Instrument", "Laboratory", "Plant"]
