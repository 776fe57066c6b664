"""`inspect` beside `convert`, on 300,000 rows of 20 tags."""

import numpy as np
import pytest

from tests.support.chiller import chiller
from tests.support.system import PLANTWATCH
from tests.support.timing import at_most, cost

pytestmark = pytest.mark.study


def test_inspect_takes_under_three_times_as_long_as_convert_and_its_page_is_small(tmp_path):
    """On a plant that stops, so that all of the work is done."""
    pandas = pytest.importorskip("pandas")
    log, rng = chiller(days=417).part(slice(300_000)), np.random.default_rng(0)
    table = pandas.DataFrame(log.values, columns=log.tags).drop(columns="drawn")
    for n in range(20 - table.shape[1]):
        table[f"more{n}"] = table["oil"] * (n + 1) + rng.normal(0, 1, len(table))
    table = table.round(4)
    table.insert(0, "time", pandas.to_datetime(log.time, unit="s"))
    table.to_csv(path := tmp_path / "in.csv", index=False)
    looking = ["--reference", "lab", "--json", tmp_path / "j", "--report", tmp_path / "page.html"]
    commands = (["convert", path, "--out", tmp_path / "out.csv"], ["inspect", path, *looking])
    costs = [[cost(*PLANTWATCH, *words)[0] for words in commands] for _ in range(2)]
    (converting, inspecting), size = np.min(costs, axis=0), looking[-1].stat().st_size
    print(f"\nconvert {converting:.1f} s; inspect {inspecting:.1f} s, {size / 1e6:.1f} MB")
    at_most("inspect's time over convert's", inspecting / converting, 3)
    at_most("inspect's page, in MB", size / 1e6, 5)
