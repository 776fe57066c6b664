"""A plant that moves among linear regimes (Morales-Menéndez, de Freitas and Poole).

Public: the names in `__all__`. Times in this package are steps, not seconds.
"""

from firmware_py.switching.filter import SwitchingFilter
from firmware_py.switching.model import Gate, SwitchingModel

__all__ = ["Gate", "SwitchingFilter", "SwitchingModel"]
