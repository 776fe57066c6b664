"""A diagnosis of version 2, with a checkpoint that has relearned `current`, and one of version 3."""

import json
from pathlib import Path

import pytest

from edge_agent.assets.engine import Engine
from edge_agent.site.families.diagnosis_file import parse_knowledge
from edge_agent.site.file import load_site
from edge_agent.state import checkpoint
from firmware_py import Signals
from firmware_py.diagnosis import Diagnoser

FOLDER = Path(__file__).parent / "v2/diagnosis"


@pytest.mark.parametrize(("resumed", "suspect"), [(True, None), (False, "current")])
def test_its_levels_and_its_relearned_normal_open_whole(resumed, suspect):
    engine = Engine(load_site(FOLDER / "site.toml"))
    if resumed:
        assert checkpoint.load(FOLDER / "checkpoint.msgpack", engine.assets, 6000) == []
    for step in range(10):
        row = {"flow": 30.01, "head": 12.01, "current": 10.01, "power": 55.01, "valve": 0.0}
        (outcome,) = engine.step(7000 + 60 * step, row)
    assert outcome.report.diagnosis.suspect == suspect


@pytest.mark.parametrize("key", ["weights", "points", "whitening", "views", "patience"])
def test_levels_that_do_not_fit_are_refused(key):
    file = json.loads((FOLDER / "diagnosis.json").read_text())
    file["levels"][key] = [[1, 2]]
    signals = Signals(("valve",), ("flow", "head", "current", "power"), ())
    with pytest.raises(ValueError, match=key):
        Diagnoser(parse_knowledge(json.dumps(file).encode(), 60), signals)


@pytest.mark.parametrize(("current", "verdict"), [(0.0, "healthy"), (2.0, "abnormal")])
def test_version_3_opens_with_its_trajectories_and_regimes(current, verdict):
    """Its level rises by 1 a step as it fills, and its current has a quarter of the load's cube."""
    engine = Engine(load_site(FOLDER.parents[1] / "v3/diagnosis/site.toml"))
    for step in range(12):
        load = 1.0 + step % 3
        row = {"level": step + 0.01, "current": 5 + 0.2 * step + load**3 / 4 + current}
        (outcome,) = engine.step(step, row | {"load": load, "lot": 1.0, "step": 1.0})
    assert outcome.report.diagnosis.verdict == verdict
