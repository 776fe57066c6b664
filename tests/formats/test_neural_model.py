"""Versions 2 and 3 of the neural model file, as first written. No sample is regenerated."""

import shutil
from pathlib import Path

import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.site.families.neural import parse_model
from edge_agent.site.file import load_site

SAMPLE = Path(__file__).parent / "v2" / "curved"


def test_its_curve_gives_the_charge_of_the_simulated_cell_from_one_reading():
    (step,) = Engine(load_site(SAMPLE / "site.toml")).step(0, {"I": -1.0, "V": 3.85})
    assert step.report.estimate.mean[0] == pytest.approx(0.8, abs=0.015)  # at rest it has 3.93 V


def test_version_3_opens_with_its_input_noise_and_its_correction_and_runs():
    folder = SAMPLE.parents[1] / "v3/joint"
    design, tuning, _ = parse_model((folder / "model.json").read_bytes())
    assert (tuning.input_noise.sd.tolist(), set(design.correction.flat)) == ([0.02], {0.001})
    (step,) = Engine(load_site(folder / "site.toml")).step(0, {"I": -1.0, "V": 3.85})
    assert 0.5 < step.report.estimate.mean[0] < 1


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"bent":[0]', '"bent":[5]', "its curve does not fit the model"),
        ('"error_steps"', '"steps"', "'error_steps' is missing"),
        ('"version":2', '"version":4', "from a later release"),
    ],
)
def test_a_damaged_or_later_file_is_refused_by_name(tmp_path, old, new, said):
    folder = shutil.copytree(SAMPLE, tmp_path / "site")
    (folder / "model.json").write_text((SAMPLE / "model.json").read_text().replace(old, new))
    with pytest.raises(InputError, match=said):
        Engine(load_site(folder / "site.toml"))


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "latin-1"])
def test_a_file_saved_in_another_encoding_is_told_so(tmp_path, encoding):
    folder = shutil.copytree(SAMPLE, tmp_path / "site")
    text = (SAMPLE / "model.json").read_text().replace('"soc"', '"soc°"')
    (folder / "model.json").write_text(text, encoding)
    with pytest.raises(InputError, match=r"model\.json': it is not UTF-8"):
        Engine(load_site(folder / "site.toml"))
