"""One package updates a model of like machines, and each gateway keeps its own instances and tags."""

import itertools
import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import tomli_w

from edge_agent.common.tidy_log import LogWriter
from tests.support.deployments import OTHERS, Gateway
from tests.support.lag_assets import write_models
from tests.support.like_machines import ENGINE_TAGS, engines
from tests.support.lockstep import Device
from tests.support.system import plantwatch, until
from tools.fit import diagnosis
from tools.fit.preparation import prepared_fit
from tools.reports.fit_files import save_model

PERIOD = 0.25  # for an engine's cycle
SOFT = {"estimator": "soft", "period": 1, "model_file": "soft.json"}
SENT = SOFT | {
    "instances": ["A", "Z"],
    "tags": {"feed": "{instance}_feed"},
    "sensors": {"{instance}_feed": {"range": [0, 99]}},
    "reference": {"tag": "{instance}_lab"},
    "running": {"tag": "{instance}_on", "above": 0},
}
OWN = """
[assets."q_{instance}"]
instances = { A = { tags.feed = "a" }, B = { tags.feed = "b" } }
estimator = "soft"
period = 1
model_file = "soft.json"
reference = { tag = "lab", from_command = true }
running = { tag = "u", above = 1 }
"""


@pytest.fixture
def gateway(tmp_path, own):
    write_models(tmp_path)
    return own(Gateway(tmp_path, OTHERS + OWN))


def deploy(gateway, table=SENT, name="q_{instance}", **more):
    model = json.loads((gateway.folder / "soft.json").read_text())
    files = {"soft.json": json.dumps(model | {"variance": 2 * model["variance"]}).encode()}
    return gateway.deploy(assets={name: table}, files=files, **more)


def test_the_site_files_instances_get_the_model_with_their_own_tags_and_can_go_back(gateway):
    before = gateway.hash
    assert "q_A, q_B deployed" in deploy(gateway)
    assert gateway.run(25).count("deploy_confirmed") == 2
    gateway.restart()
    assert "q_Z" not in gateway.assets and gateway.hash != before
    config = gateway.assets["q_B"].config
    assert (config.tags, config.sensors["b"].range) == ({"feed": "b"}, (0, 99))
    assert (config.reference.tag, config.reference.from_command, config.running.tag) == (
        "lab",
        True,
        "u",
    )
    assert "rolled back" in gateway.deploy(roll_back=True) and gateway.hash == before


def test_shadows_of_all_the_instances_are_promoted_by_the_name_of_their_table(gateway):
    assert deploy(gateway, shadow=True).count("shadow_started") == 2
    assert gateway.deploy(promote=True, shadows=("q_{instance}",)).count("shadow_promoted") == 2


def test_a_gateway_with_no_such_table_takes_the_instances_whose_tags_it_has(gateway):
    assert "nor the tags of any instance" in deploy(gateway, name="new_{instance}")
    table = SOFT | {"instances": ["a", "z"], "tags": {"feed": "{instance}"}}
    assert "new_a deployed" in deploy(gateway, table, "new_{instance}")


class Engines(Device):
    """It goes round the early lives of these engines, under tags that the export does not have."""

    def __init__(self, log, names):
        super().__init__()
        columns = [f"{name}_{tag}" for name in names for tag in ENGINE_TAGS]
        self._rows = itertools.cycle(np.column_stack([log.column(c)[:41] for c in columns]))
        for column in columns:
            self.add(f"ECU.{column}")

    def answer(self, pdu):
        for tag, value in zip(self.tags, next(self._rows), strict=True):
            self[tag] = value
        return super().answer(pdu)


def test_forty_engines_are_fitted_at_once_and_a_refit_reaches_ten_gateways_at_once(
    tmp_path, broker, own, start_agent
):
    log, lives = engines(40)
    log, pattern = replace(log, time=log.time * PERIOD), "{instance}_{tag}"
    with (export := tmp_path / "engines.csv").open("w") as file:
        rows = np.column_stack([log.time, log.values])[:50].tolist()
        LogWriter(file, log.tags, dated=False).write_all(rows)
    flags = ("--instances", pattern, "--name", "engine", "--out", tmp_path / "first")
    plantwatch("fit", "diagnosis", export, *flags)
    text = (tmp_path / "first/site.toml").read_text()
    fitted = tomllib.loads(text)["assets"]["engine_{instance}"]
    assert fitted["instances"] == list(lives) and len(text.splitlines()) < 80
    options = diagnosis.DiagnosisOptions(name="engine", instances=pattern, to=60 * PERIOD)
    save_model(prepared_fit(diagnosis.fit, log, options).model, tmp_path / "refit")

    plantwatch("deploy", "--new-key", key := tmp_path / "deploy.key")
    agents, heard = {}, broker.subscribe()
    for number in range(10):
        names = list(lives)[4 * number : 4 * number + 4]
        tags = {tag: f"ECU.{{instance}}_{tag}" for tag in ENGINE_TAGS}
        site = {
            "gateway": {"site": "works", "id": f"g{number}", "model_dir": "../first"},
            "mqtt": {"url": broker.url},
            "deploy": {"key_file": "../deploy.key"},
            "devices": {"ecu": own(Engines(log, names)).table() | {"period": PERIOD}},
            "assets": {"engine_{instance}": fitted | {"instances": names, "tags": tags}},
        }
        (folder := tmp_path / f"g{number}").mkdir()
        (folder / "site.toml").write_text(tomli_w.dumps(site))
        agents[tuple(f"engine_{name}" for name in names)] = start_agent(folder / "site.toml")
    until(lambda: len({sent.topic for sent in heard.heard if "status" in sent.topic}) == 10, 120)

    flags = ("--to", "works/*", "--mqtt", broker.url, "--key", key)
    assert "deployed on 10 of 10" in plantwatch("deploy", tmp_path / "refit", *flags)
    for names, agent in agents.items():
        status = agent.status(lambda now: now["deploy"]["assets"] and not now["deploy"]["on_trial"])
        assert tuple(status["deploy"]["assets"]) == tuple(status["assets"]) == names
        assert {asset["fitted"]["rows"] for asset in status["assets"].values()} == {60}
