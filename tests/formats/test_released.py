"""Files as each release stored them. They are never regenerated: a new version adds a folder."""

import json
import shutil
from pathlib import Path

import pytest

from edge_agent import checkpoint
from edge_agent.engine import Engine
from edge_agent.site import load_site
from edge_agent.uplink.outbox import Outbox


@pytest.fixture(params=["v1"])
def folder(request, tmp_path):
    return shutil.copytree(Path(__file__).parent / request.param, tmp_path / "release")


def test_the_site_its_model_and_its_checkpoint_open_whole(folder):
    engine = Engine(load_site(folder / "site.toml"))
    assert checkpoint.load(folder / "checkpoint.msgpack", engine.assets, 30) == []
    fused, switched = engine.step(30, {"u": 1.0})
    assert fused.report.estimate.mean[0] == pytest.approx(7)
    assert ("b", "no_data") in [(alarm.source, alarm.reason) for alarm in fused.asset.alarms]
    assert switched.report.estimate.mean[0] == pytest.approx(2.5, abs=0.3)


def test_the_outbox_opens_with_its_message(folder, own):
    (message,) = own(Outbox(folder / "outbox.sqlite", 10**6)).after({}, 10)
    assert (message.seq, json.loads(message.payload)["detail"]) == (1, "kept")
