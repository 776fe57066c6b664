"""Every fit that takes `--site`, on an asset of every family."""

import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tomli_w

import plantwatch as pw
from edge_agent.assets.engine import Engine
from edge_agent.site.families.base import FAMILIES
from edge_agent.site.file import load_site
from tests.support.lagging_plant import lagging_log, write_log, write_models
from tools.cli import main
from tools.fit.neural import fitting as neural_fitting

pytestmark = pytest.mark.filterwarnings("ignore::plantwatch.PlantwatchWarning")

FLAGS = {
    "diagnosis": "",
    "soft": "",
    "dbn": "--parameters rate",
    "neural": "--states level=true --rounds 2",
}
POSSIBLE = {
    "diagnosis": {*FAMILIES},
    "soft": {"soft"},
    "dbn": {"dbn"},
    "neural": {"dbn", "neural", "diagnosis"},
}
WRITTEN = {
    "fusion": {"process_variance": 0.01, "sensors": {tag: {"variance": 0.01} for tag in "ab"}},
    "dbn": {"model": "lagging:model"},
    "neural": {"model": "lagging:model", "filter": "ekf"},
    "diagnosis": {"model": "lagging:model"},
    "custom": {"model": "lag_model:Lag"},
}
FITTED = {
    "soft": {"inputs": "u,a", "reference": "lab", "delay": 2},
    "switching": {"inputs": "u", "outputs": "a", "modes": 1},
}
SETTINGS = {
    "unit": "m",
    "description": "The buffer tank",
    "priority": "high",
    "mode_hold": 7,
    "tests": {"window": 30},
    "running": {"tag": "on", "above": 0.5},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("refits")
    write_log(lagging_log(), folder / "log.csv")
    write_models(folder / "models")
    return folder


@pytest.fixture(scope="module", autouse=True)
def trained_once():
    """Each neural fit here has the same rows and equations, and training is the slow part."""
    trained, train = [], neural_fitting.fit_neural

    def once(*arguments, **keywords):
        trained[:] = trained or [train(*arguments, **keywords)]
        return trained[0]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(neural_fitting, "fit_neural", once)
        yield


def write_site(path, keys):
    gateway = {"site": "works", "id": "g1", "model_dir": "models"}
    path.write_text(tomli_w.dumps({"gateway": gateway, "assets": {"tank": keys}}))
    return path


@pytest.fixture(scope="module", params=FAMILIES)
def site(request, folder):
    family = request.param
    if family in FITTED:
        fitted = write_site(folder / f"{family}.toml", {"period": 1, **WRITTEN["custom"]})
        getattr(pw, f"fit_{family}")(folder / "log.csv", name="tank", into=fitted, **FITTED[family])
        keys = tomllib.loads(fitted.read_text())["assets"]["tank"]
    else:
        keys = {"estimator": family, "period": 1, **WRITTEN[family]}
    output = (
        Engine(load_site(write_site(folder / f"{family}.toml", keys))).assets["tank"].outputs[0]
    )
    sensors = keys.get("sensors", {})
    keys |= SETTINGS | {
        "limits": {"full": {"of": output, "high": 50}},
        "sensors": sensors | {"a": sensors.get("a", {}) | {"range": [-9, 99], "bias_limit": 4}},
        "reference": keys.get(
            "reference", {"tag": "lab", "delay": 2, "variance": 4e-4, "of": output}
        )
        | {"from_command": True, "range": [0, 90]},
    }
    return write_site(folder / f"{family}.toml", keys)


def fit(kind, site, out, *more, log="log.csv"):
    words = ["fit", kind, site.with_name(log), "--site", site, "--name", "tank", "--out", out]
    return main([*map(str, words), *FLAGS[kind].split(), *more])


@pytest.mark.parametrize("kind", FLAGS)
def test_a_refit_keeps_every_setting_or_says_why_it_cannot_be_done(kind, site, tmp_path, capsys):
    before = load_site(site).assets["tank"]
    status = fit(kind, site, tmp_path / "new")
    if site.stem not in POSSIBLE[kind]:
        assert status == 2 and not (tmp_path / "new").exists()
        assert capsys.readouterr().err.splitlines()[-1].startswith("plantwatch: ")
        return
    assert status == 0
    after = Engine(load_site(tmp_path / "new/site.toml")).assets["tank"].config
    for key in (*SETTINGS, "limits"):
        assert getattr(after, key) == getattr(before, key), key
    for key in ("tag", "delay", "variance", "from_command", "range", "of"):
        assert getattr(after.reference, key) == getattr(before.reference, key), key
    sensor = after.sensor_configs()["a"]
    assert (sensor.range, sensor.bias_limit) == ((-9, 99), 4)


def test_a_network_with_a_diagnosis_and_its_commands_is_refitted_in_its_own_file(folder, capsys):
    site = write_site(folder / "own.toml", {"estimator": "dbn", "period": 1, **WRITTEN["dbn"]})
    pw.fit_diagnosis(folder / "log.csv", name="tank", site=site, into=site)
    text = site.read_text().replace(
        "[assets.tank]\n", '[assets.tank]\nfrom_command = ["relearn"]\n'
    )
    site.write_text(text)
    refit = pw.fit_dbn(folder / "log.csv", name="tank", site=site, parameters="rate", into=site)
    asset = Engine(load_site(site)).assets["tank"].config
    assert any("the diagnosis is kept" in warning for warning in refit.warnings)
    assert (asset.from_command, asset.diagnosis.file) == (("relearn",), "tank/diagnosis.json")


def test_a_gap_between_runs_is_no_silence_and_numbers_that_run_away_are_no_rival(
    folder, tmp_path, capsys
):
    log = lagging_log()
    write_log(replace(log, time=log.time + 1e6 * (np.arange(400) // 100)), folder / "runs.csv")
    (folder / "models/unstable.py").write_text(
        "from firmware_py.dbn import Network\n"
        "def network(keep=1.6):\n"
        "    net = Network()\n"
        "    net.input('u')\n"
        "    net.node('x', lambda x_prev, u: keep * x_prev + 0.1 * u, noise=0.02, start=(5, 3))\n"
        "    net.sensor('a', 'x', 0.1)\n"
        "    return net\n"
    )
    keys = {"estimator": "dbn", "period": 1, "model": "unstable:network"}
    site = write_site(folder / "unstable.toml", keys)
    assert fit("dbn", site, tmp_path, "--parameters", "keep", log="runs.csv") == 0
    said = capsys.readouterr().out
    assert "runs away, so those are no rival" in said
    assert "nan" not in said.split("Verdict")[1] and "e+" not in said.split("Verdict")[1]
    sensors = load_site(tmp_path / "site.toml").assets["tank"].sensors
    assert all(sensor.silent_after is None for sensor in sensors.values())


def test_a_labs_own_table_serves_a_refit_and_the_site_that_it_is_tried_against(folder, tmp_path):
    log = lagging_log()
    frame = pd.DataFrame({"time": log.time} | {tag: log.column(tag) for tag in "uab"})
    known = ~np.isnan(log.column("lab"))
    lims = pd.DataFrame({"drawn": log.time[known] - 2, "Level": log.column("lab")[known]})
    reference = {"tag": "lab", "delay": 2, "variance": 4e-4, "of": "level"}
    keys = {"estimator": "dbn", "period": 1, **WRITTEN["dbn"], "reference": reference}
    site = write_site(folder / "with_lab.toml", keys)
    lab = {"lab": lims, "reference": "Level", "sampled_at": "drawn"}
    refit = pw.fit_dbn(frame, name="tank", site=site, parameters="rate", against=site, **lab)
    for scores in (refit.scores, refit.scores["against"]):
        assert scores["assets"]["tank"]["estimates"]["level"]["count"] == 12
    saved = load_site(refit.save(tmp_path)).assets["tank"].reference
    assert (saved.tag, saved.sampled_at, saved.delay, saved.from_command) == ("lab", None, 2, False)
