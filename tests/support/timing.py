"""How a benchmark measures, and how it is judged.

A figure is a ratio of processor times in one run wherever it can be, since a busy machine moves
that little. It has a limit, which a real regression breaks and noise does not: set it about half as
far again as the worst of several runs. It may also have an aim, which is reported and never fails.
"""

import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np


class Judged(NamedTuple):
    """A figure, for the table that ends a run of the benchmarks."""

    what: str
    figure: float
    limit: float
    aim: float | None
    sign: int  # 1 if less is better, and -1 if more is

    @property
    def within_limit(self):
        return self.sign * self.figure <= self.sign * self.limit

    def __str__(self):
        bound = "at most" if self.sign > 0 else "at least"
        said = f"{self.what}: {self.figure:.3g} (must be {bound} {self.limit:g}"
        if self.aim is None:
            return f"{said})"
        met = self.sign * self.figure <= self.sign * self.aim
        return f"{said}; the aim of {self.aim:g} is {'met' if met else 'MISSED'})"


JUDGED = []


def at_most(what, figure, ceiling, aim=None):
    _judge(Judged(what, float(figure), ceiling, aim, 1))


def at_least(what, figure, floor, aim=None):
    _judge(Judged(what, float(figure), floor, aim, -1))


def _judge(judged):
    JUDGED.append(judged)
    assert judged.within_limit, str(judged)


def typical(times):
    """The time of each work on the machine at its best, from a row of their times for each turn.

    A machine's speed can change twofold in seconds, and one work may have that luck alone. So the
    ratios between them are medians over the turns, and only their common scale is the best turn's.
    """
    scales = np.exp(np.log(times).mean(axis=1, keepdims=True))
    return np.median(np.divide(times, scales), axis=0) * scales.min()


def quickest(*works, turns=7):
    """The `typical` processor time of each, taken in alternation."""
    times = np.empty((turns, len(works)))
    for turn, which in np.ndindex(times.shape):
        began = time.process_time()
        works[which]()
        times[turn, which] = time.process_time() - began
    return typical(times)


class Cost(NamedTuple):
    seconds: float  # of the processor, with all threads and children
    mebibytes: float  # at the peak
    said: str  # on standard error


# A child starts with its parent's peak of memory, so a small process starts it in place of pytest.
_MEASURE = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, code, usage = os.wait4(child.pid, 0)
print(os.waitstatus_to_exitcode(code), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
"""


def cost(*command, status=0, **options):
    """Of a command, which must exit with `status`."""
    line = [sys.executable, "-I", "-S", "-c", _MEASURE, *map(str, command)]
    done = subprocess.run(line, capture_output=True, text=True, check=True, **options)
    code, seconds, mebibytes = map(float, done.stdout.split())
    assert code == status, done.stderr
    return Cost(seconds, mebibytes, done.stderr)
