"""What mistyped lab results cost on measured plants: the figures of docs/results/soft.md."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support import fusion, soft_plants
from tests.support.soft import edited

pytestmark = pytest.mark.study
MOST_GROWTH = 1.15


def mistyped(log, first_row, factor, place):
    """Two results in a row of every 20 from that row on, the first of them at `place`."""
    rows = first_row + np.flatnonzero(~np.isnan(log.column("lab")[first_row:]))
    wrong = rows[(np.arange(len(rows)) - place) % 20 < 2]
    return edited(log, ["lab"], wrong, lambda values: factor * values)


def growths(name, log, first_row, score):
    """`score` gives the RMSE against the truth for a log. Each figure is over all placings."""
    clean, found = score(log), {}
    for said, factor in (("too high", 10), ("too low", 0.1), ("lost", np.nan)):
        errors = [score(mistyped(log, first_row, factor, place)) for place in range(20)]
        found[said] = np.sqrt(np.mean(np.square(errors))) / clean
    print(f"\n{name}: " + ", ".join(f"{said} {growth - 1:+.1%}" for said, growth in found.items()))
    return found


@pytest.mark.parametrize("name", soft_plants.NAMES)
def test_a_soft_sensor_loses_little_to_pairs_of_tenfold_mistakes(name):
    plant, fitted = soft_plants.plant(name), soft_plants.fit_of(name)

    def score(log):
        return replace(plant, log=log).score(fitted).estimates["value"].rmse

    assert max(growths(name, plant.log, plant.fitted_rows, score).values()) < MOST_GROWTH


@pytest.mark.parametrize("source", [fusion.thermometers, fusion.ozone])
def test_a_fusion_loses_little_to_pairs_of_tenfold_mistakes(source):
    clean, rows = source()
    model = fusion.fitted_early(clean, rows)

    def score(log):
        return fusion.scored_late(model, log, rows).estimates["value"].rmse

    assert max(growths(f"fusion, {clean.source}", clean, rows, score).values()) < MOST_GROWTH
