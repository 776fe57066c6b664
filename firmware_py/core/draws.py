"""Random draws from a counter (SplitMix64), for estimators that sample.

The whole state is one integer, so it goes into a snapshot as it is, and the gateway is spared the
memory of numpy's generators.
"""

import numpy as np

from firmware_py.core.arrays import Floats

_GOLDEN, _MIX = 0x9E3779B97F4A7C15, (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
_WORD = 2**64 - 1


class Draws:
    def __init__(self, seed: int) -> None:
        self.count = (seed % 2**20) << 42  # streams that will not meet in centuries of steps

    def one(self) -> float:
        """Uniform in [0, 1)."""
        self.count += 1
        z = self.count * _GOLDEN & _WORD
        z = (z ^ z >> 30) * _MIX[0] & _WORD
        z = (z ^ z >> 27) * _MIX[1] & _WORD
        return ((z ^ z >> 31) >> 11) / 2**53

    def uniform(self, size: int) -> Floats:
        z = np.arange(self.count + 1, self.count + 1 + size, dtype=np.uint64) * np.uint64(_GOLDEN)
        self.count += size
        z = (z ^ z >> np.uint64(30)) * np.uint64(_MIX[0])
        z = (z ^ z >> np.uint64(27)) * np.uint64(_MIX[1])
        uniform: Floats = ((z ^ z >> np.uint64(31)) >> np.uint64(11)) / 2.0**53
        return uniform

    def normal(self, rows: int, columns: int) -> Floats:
        radius, angle = self.uniform(2 * rows * columns).reshape(2, rows, columns)
        normal: Floats = np.sqrt(-2 * np.log1p(-radius)) * np.cos(2 * np.pi * angle)
        return normal
