"""Files as each release stored them. They are never regenerated: a new version adds a folder."""

import json
import shutil
from pathlib import Path

import pytest

from edge_agent.assets.engine import Engine
from edge_agent.site.file import load_site
from edge_agent.state import checkpoint
from edge_agent.uplink.outbox import Outbox
from tools.fleet.db import lookup
from tools.fleet.db.database import Database
from tools.fleet.web import views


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


def test_neural_and_diagnosis_models_open_with_their_checkpoint(folder):
    engine = Engine(load_site(folder / "learned/site.toml"))
    assert checkpoint.load(folder / "learned/checkpoint.msgpack", engine.assets, 300) == []
    soft, watch = engine.step(300, {"u": 5.9, "a": 7.4, "b": 5.4})
    assert soft.report.estimate.mean[0] == pytest.approx(5.4, abs=0.2)
    assert watch.report.diagnosis.candidates[0].fault == "offset"


def test_the_fleets_database_opens_with_its_history_alarm_and_gap(folder, own):
    with own(Database(str(folder / "fleet.sqlite"))).reading() as connection:
        found = views.detail(connection, 1e9, lookup.find_gateway(connection, "s", "g"))
    assert found.assets[0].summary.values["value"].last == 7
    assert (found.alarms[0].source, found.gaps[0].first, found.gateway.version) == ("x", 3, "1.2")
