"""A plant that moves among linear regimes: a jump Markov linear system.

The method is the look-ahead Rao-Blackwellised particle filter of Morales-Menéndez, de Freitas and
Poole, "Estimation and control of industrial processes with particle filters".

Public: the names in `__all__`. Times in this package are steps, not seconds.
"""

from firmware_py.switching.filter import SwitchingFilter
from firmware_py.switching.model import Gate, SwitchingModel

__all__ = ["Gate", "SwitchingFilter", "SwitchingModel"]
