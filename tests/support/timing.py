import time

import numpy as np


def quickest(*works):
    """The best of several turns each, taken in alternation so that both see the same machine."""
    times = np.empty((7, len(works)))
    for turn, which in np.ndindex(times.shape):
        began = time.process_time()
        works[which]()
        times[turn, which] = time.process_time() - began
    return times.min(axis=0)
