"""The logs of docs/equations.md: `python -m tests.support.reactor` writes them to this folder."""

import math
from pathlib import Path

import numpy as np

RATE_350, COOLING, RISE = 0.011, 0.004, 41.0


def write_log(path, seed, rows, fouled_from=math.inf):
    """Integrated by small steps of Euler's rule. Returns the concentration, which no tag has."""
    rng, (c, reactor, jacket), lines, truth = np.random.default_rng(seed), (0.6, 328, 305), [], []
    flows = rng.uniform((0.002, 0.002), (0.005, 0.008), (rows // 40 + 1, 2)).round(4).tolist()
    for row in range(rows):
        (feed, coolant), cooling = flows[row // 40], COOLING * (0.75 if row >= fouled_from else 1)
        for _ in range(100):
            reacting = RATE_350 * math.exp(8000 * (1 / 350 - 1 / reactor)) * c
            passing = cooling * (reactor - jacket)
            c += 0.1 * (feed * (1 - c) - reacting)
            reactor += 0.1 * (feed * (345 - reactor) + RISE * reacting - passing)
            jacket += 0.1 * 5 * (coolant * (290 - jacket) + passing)
        c, reactor, jacket = rng.normal((c, reactor, jacket), (3e-4, 0.02, 0.02)).tolist()
        read = rng.normal((reactor, jacket), 0.1)
        lines.append(f"{10 * row},{feed},{coolant},{read[0]:.2f},{read[1]:.2f}\n")
        truth.append(c)
    path.write_text("time,feed,coolant,TT1,TT2\n" + "".join(lines))
    return np.array(truth)


def write_logs(folder):
    """Returns the concentration through the last."""
    write_log(folder / "healthy.csv", 0, 600)
    return write_log(folder / "today.csv", 2, 400, fouled_from=300)


if __name__ == "__main__":
    write_logs(Path())
