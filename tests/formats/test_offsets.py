"""The offsets of like machines, as the release that brought them wrote them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.site.file import site_from
from tests.support.lag_assets import LEVEL, NOISE_SD, asset_table, write_models

SAMPLE = Path(__file__).parent / "v3/like_machines/offsets.json"
OFFSETS = {"offsets": {"file": "offsets.json"}}


def scores(folder, keys, a=0.0, b=0.0):
    site = site_from({"assets": {"tank": asset_table("diagnosis") | keys}}, folder / "site.toml")
    engine, rows = Engine(site), np.random.default_rng(0).normal(LEVEL, NOISE_SD, (200, 2)).tolist()
    values = [{"a": row[0] + a, "b": row[1] + b, "u": LEVEL} for row in rows]
    return [engine.step(*step)[0].report.diagnosis.score for step in enumerate(values)]


def test_a_machine_less_its_offsets_is_the_average_one_and_a_new_one_comes_near(tmp_path):
    write_models(tmp_path)
    shutil.copy(SAMPLE, tmp_path)
    average = scores(tmp_path, {})
    assert scores(tmp_path, OFFSETS | {"instance": "T1"}, 1.5, -2) == pytest.approx(average)
    new = scores(tmp_path, OFFSETS | {"instance": "T9"}, 3, 1)
    assert np.isnan(new[:30]).all() and new[-20:] == pytest.approx(average[-20:], abs=0.15)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"version":1', '"version":2', "from a later release"),
        ('["a","b"]', '["a","c"]', "fitted with another model"),
        ("[1.5,-2.0]", "[1.5]", "do not fit"),
        ('"scale":[1.0]', '"scale":[0]', "must be above 0"),
        ('"knots":[[0.0]]', '"knots":[0.0]', "do not fit"),
    ],
)
def test_a_file_that_does_not_suit_is_refused(tmp_path, old, new, said):
    write_models(tmp_path)
    (tmp_path / "offsets.json").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"offsets.file 'offsets.json': .*{said}"):
        scores(tmp_path, OFFSETS)
