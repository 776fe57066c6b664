"""Many machines of one kind: their cost on a gateway, and how the fit grows with their number."""

import time
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from edge_agent.common.tidy_log import Log
from tests.support.lockstep import Device
from tests.support.timing import at_most, quickest
from tools.fit import diagnosis
from tools.fit.preparation import prepared_fit
from tools.reports.fit_files import save_model
from tools.reports.site_file import asset_keys

pytestmark = pytest.mark.study

TAGS = [f"t{n}" for n in range(10)]
LOADINGS = np.random.default_rng(0).normal(size=(3, len(TAGS)))


def readings(rng, *shape):
    return rng.normal(size=(*shape, 3)) @ LOADINGS + rng.normal(0, 0.3, (*shape, len(TAGS)))


def fitted(count, rows):
    tags = tuple(f"M{k}_{tag}" for k in range(count) for tag in TAGS)
    values = readings(np.random.default_rng(1), rows, count).reshape(rows, -1)
    options = diagnosis.DiagnosisOptions(name="m", instances="{instance}_{tag}")
    return prepared_fit(
        diagnosis.fit, Log("log", np.arange(rows * 1.0), tags, values, False), options
    )


class Machines(Device):
    """Every request gets new readings."""

    def __init__(self):
        super().__init__()
        self._rng = np.random.default_rng(2)

    def answer(self, pdu):
        count = int.from_bytes(pdu[3:5])
        return bytes([3, 2 * count]) + readings(self._rng, 6).astype(">f4").tobytes()[: 2 * count]


def test_200_diagnoses_of_ten_tags_at_one_hertz(own, broker, start_agent, tmp_path):
    model, names = fitted(200, 200).model, [f"M{k}" for k in range(200)]
    save_model(model, tmp_path)
    tags = [f"{name}_{tag}" for name in names for tag in TAGS]
    registers = {tag: {"address": 2 * n, "type": "float32"} for n, tag in enumerate(tags)}
    keys = {
        "gateway": {"site": "s", "id": "g"},
        "mqtt": {"url": broker.url},
        "devices": {"plc": own(Machines()).table(**registers) | {"max_registers": 120}},
        "assets": {model.name: asset_keys(model.asset)},
    }
    (site := tmp_path / "site.toml").write_text(tomli_w.dumps(keys))
    agent = start_agent(site)

    def used(cycles):
        status = agent.status(lambda status: status["cycle"]["count"] >= cycles)
        tasks = Path(f"/proc/{agent.process.pid}/task").glob("*/schedstat")
        return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9, status

    before, first = used(10)
    time.sleep(60)
    after, last = used(0)
    assert not last["alarms"] and len(last["assets"]) == 200
    share = (after - before) / (last["cycle"]["count"] - first["cycle"]["count"])
    at_most("percent of a core for 200 diagnoses", 100 * share, 12, aim=10)
    at_most("MiB for 200 diagnoses", last["memory_peak_mib"], 80)


def test_the_fit_grows_no_faster_than_the_number_of_machines():
    few, many = quickest(lambda: fitted(10, 200), lambda: fitted(100, 200), turns=2)
    at_most("the fit of 100 machines, in fits of 10", many / few, 14, aim=10)
