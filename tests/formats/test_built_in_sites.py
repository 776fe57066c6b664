"""The built-in sites as a release shipped them, each with the checkpoint that it wrote.

That release ran `log.csv` but for its last 20 rows, and saved. `estimates.csv` is what its `replay`
made of those 20 rows. `v2/checkpoints` has the same moments as version 2 stores them.
"""

import csv
import shutil
from pathlib import Path

import pytest

from edge_agent.assets.columns import Columns
from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import read_tidy_log
from edge_agent.site.file import load_site
from edge_agent.state import checkpoint
from tests.support.rows import rows_for

FOLDER = Path(__file__).parent / "v1" / "built_in"
SITES = sorted(str(path.relative_to(FOLDER).with_suffix("")) for path in FOLDER.glob("*/*.toml"))


def assert_as_released(engine, rows, estimates):
    (asset,) = engine.assets.values()
    columns = Columns(asset)
    made = [columns.cells(next(iter(engine.step(*row)), None)) for row in rows][-20:]
    with estimates.open() as file:
        for cells, then in zip(made, csv.DictReader(file), strict=True):
            del then["time"]
            now = dict(zip(columns.names, cells, strict=True))
            for name, was in then.items():
                if not isinstance(now[name], str):
                    was = pytest.approx(float(was or "nan"), rel=1e-6, abs=1e-9, nan_ok=True)
                assert now[name] == was, name


def test_all_six_plants_are_here():
    assert len({site.partition("/")[0] for site in SITES}) == 6


@pytest.mark.parametrize("version", [1, 2, None])
@pytest.mark.parametrize("name", SITES)
def test_it_resumes_with_nothing_set_aside_and_gives_the_numbers_that_it_gave(
    tmp_path, name, version
):
    site = (FOLDER / name).with_suffix(".toml")
    engine = Engine(load_site(site))
    rows = list(rows_for(engine, read_tidy_log(site.parent / "log.csv")))
    if version:  # else it runs from the start
        rows, file = rows[-20:], site.with_suffix(".checkpoint")
        if version == 2:
            file = FOLDER.parents[1] / "v2/checkpoints" / f"{site.parent.name}.{file.name}"
        saved = Path(shutil.copy(file, tmp_path))
        assert checkpoint.load(saved, engine.assets, rows[0][0]) == []
    assert_as_released(engine, rows, site.with_suffix(".estimates.csv"))
