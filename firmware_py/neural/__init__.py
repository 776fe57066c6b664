"""The adaptive neural state filter of Parlos, Menon and Atiya (2002).

Public: the names in `__all__`. `plantwatch fit neural` makes a `Design`.
"""

from firmware_py.neural.design import Design
from firmware_py.neural.filter import NeuralFilter
from firmware_py.neural.learning import LearningLimits

__all__ = ["Design", "LearningLimits", "NeuralFilter"]
