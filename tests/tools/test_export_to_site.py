"""Runs the commands that open docs/fitting.md, and then the agent."""

import re
import shlex
import time

import numpy as np

from simulators.registers import Register
from simulators.server import Listen, ModbusServer
from tests.support import export
from tests.support.system import ROOT
from tools.cli import main

TAGS = ("load", "air", "exhaust")


def test_an_export_a_labs_file_and_a_register_list_become_a_running_agent_with_no_script(
    tmp_path, monkeypatch, broker, own, start_agent
):
    monkeypatch.chdir(tmp_path)
    plant = export.plant() | {"time": export.START + np.arange(export.ROWS)}
    export.write_export(tmp_path / "export.csv", plant)
    export.write_lims(tmp_path / "lims.csv", plant)
    rows = [(40001 + 2 * i, tag, "FLOAT ABCD") for i, tag in enumerate(TAGS)]
    export.write_table(tmp_path / "registers.csv", ("Register", "Name", "Type"), rows)
    registers = [Register(tag, 2 * i) for i, tag in enumerate(TAGS)]
    plc = own(ModbusServer(Listen(port=0), {1: registers}))
    plc.publish({tag: plant[tag][-1] for tag in TAGS})

    script = re.search(r"```sh\n(.*?)```", (ROOT / "docs/fitting.md").read_text(), re.S)[1]
    commands = script.replace("\\\n", "").replace("5020", str(plc.port)).splitlines()
    assert [main(shlex.split(command)[1:]) for command in commands] == [0, 0, 0]
    site = tmp_path / "site.toml"
    filled_in = re.sub(r"^# (?=\[|\w+ = )", "", site.read_text(), flags=re.M)
    site.write_text(filled_in.replace("mqtt://broker.example.com:1883", broker.url))
    assert main(["check", "site.toml", "--live"]) == 0

    heard, agent = broker.subscribe(), start_agent(site)
    assert agent.status(lambda status: status["uptime"] > 3)["assets"].keys() == {
        "nox",
        "turbine",
    }
    line = f"tell site.toml lab nox {plant['nox'][-1]} --sampled-at {time.time() - 1}"
    assert main(line.split()) == 0
    result = heard.event("lab_result")
    assert result["reason"] == "used"
    assert abs(result["expected"] - plant["nox"][-1]) < 1
