"""Running combinations of a sequence, in whole-array steps and not one element at a time.

A filter's recursion is a chain of associative combinations, so pairs can be combined all at once,
then pairs of pairs. That takes twice the arithmetic, and log(n) Python steps in place of n.
"""

from collections.abc import Callable

import numpy as np

from firmware_py.core.arrays import Floats

Parts = tuple[Floats, ...]  # each with the sequence along its first axis


def running(parts: Parts, combine: Callable[[Parts, Parts], Parts]) -> Parts:
    """Element t of the result is elements 0 to t combined, the earlier on the left."""
    if len(parts[0]) < 2:
        return parts
    odd = running(combine(tuple(p[:-1:2] for p in parts), tuple(p[1::2] for p in parts)), combine)
    rest = tuple(p[2::2] for p in parts)
    even = combine(tuple(part[: len(rest[0])] for part in odd), rest) if len(rest[0]) else rest
    result = tuple(np.empty_like(p) for p in parts)
    for whole, part, odds, evens in zip(result, parts, odd, even, strict=True):
        whole[0], whole[1::2], whole[2::2] = part[0], odds, evens
    return result
