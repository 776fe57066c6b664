"""relearn and revert by each of their three ways in: `tell`, the topic, and a replay's script."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support.agent import Tank
from tests.support.system import plantwatch, until

RELEASED = Path(__file__).parents[2] / "formats/v1/learned"
ASSET = """
[assets.watch]
estimator = "diagnosis"
period = 1
model_file = "reference.json"
diagnosis = { file = "diagnosis.json" }
"""


@pytest.fixture
def folder(tmp_path):
    folder = Path(shutil.copytree(RELEASED, tmp_path / "site"))
    (folder / "site.toml").write_text(ASSET)
    return folder


@pytest.fixture
def site(folder, own, broker):
    def write(more=""):
        (path := folder / "site.toml").write_text(f"""{ASSET}{more}
[gateway]
site = "works"
id = "gw"
[mqtt]
url = "{broker.url}"
summary_period = 1
[devices.plc]
url = "tcp://127.0.0.1:{own(Tank()).port}"
[devices.plc.tags]
a = {{ address = 0, type = "float32", unit = "K", description = "Inlet" }}
b = {{ address = 2, type = "float32" }}
u = {{ address = 4, type = "float32" }}
""")
        return path

    return write


def test_tell_starts_learning_that_outlives_a_kill_and_can_be_taken_back(site, broker, start_agent):
    path, heard = site(), broker.subscribe()
    assert "no agent is running" in plantwatch("tell", path, "relearn", "watch", status=1)
    agent = start_agent(path)
    heard.more_summaries(1)
    assert "learned as normal" in plantwatch("tell", path, "relearn", "watch", "--duration", 9000)
    agent.close()
    start_agent(path).status()
    assert heard.more_summaries(2)["state"] == "learning"
    assert "learning already" in plantwatch("tell", path, "relearn", "watch", status=1)
    assert "did you mean 'watch'" in plantwatch("tell", path, "revert", "wach", status=2)
    assert "no reference" in plantwatch("tell", path, "lab", "watch", "1.5", status=2)
    plantwatch("tell", path, "revert", "watch")
    until(lambda: heard.of("summary")[-1]["state"] == "running")


def test_the_topic_takes_only_what_the_site_lists_and_each_command_once(site, broker, start_agent):
    heard = broker.subscribe()
    start_agent(site('from_command = ["relearn"]'))
    info = heard.status(lambda status: status.get("assets"))["assets"]["watch"]
    assert info["commands"] == ["relearn"]
    assert info["signals"]["a"] == {"unit": "K", "description": "Inlet"}
    heard.more_summaries(1)
    for name in ("relearn", "revert", "relearn"):
        command = json.dumps({"command": name, "asset": "watch", "id": f"my {name}"})
        heard.client.publish("plantwatch/v1/works/gw/command", command, qos=1)

    def answers():
        found = [each for each in heard.of("event") if each["kind"].startswith("command")]
        return len(found) == 3 and found

    accepted, forbidden, repeated = until(answers)
    assert (accepted["kind"], accepted["command_id"]) == ("command_accepted", "my relearn")
    assert '"revert" in from_command' in forbidden["detail"]
    assert "under the same id" in repeated["detail"]


def replay(folder, script, status=0):
    rng = np.random.default_rng(0)
    rows = [
        f"02.03.2026 08:{t // 60:02}:{t % 60:02};{rng.normal(5, 0.1):.4f};5;5" for t in range(600)
    ]
    (folder / "log.csv").write_text("\n".join(["time;a;b;u", *rows]))
    (folder / "script.jsonl").write_text(script)
    command = "replay site.toml log.csv --date-order dmy --out out.csv --commands script.jsonl"
    return plantwatch(*command.split(), cwd=folder, status=status)


def test_a_replay_gives_each_command_at_its_time_and_says_which_came_to_nothing(folder):
    said = replay(
        folder,
        """
        {"time": "02.03.2026 08:01:00", "command": "relearn", "asset": "watch", "duration": 300}
        {"time": "2026-03-02T08:00:10Z", "command": "revert", "asset": "watch"}
        {"time": "2027-01-01T00:00:00Z", "command": "revert", "asset": "watch"}
        """,
    )
    assert "at 2026-03-02T08:00:10Z, a command was refused" in said
    assert "1 of the commands come after the log's last row" in said
    with (folder / "out.csv").open() as file:
        states = [row["watch.state"] for row in csv.DictReader(file)]
    assert states.index("learning") == 60
    assert states.count("learning") == pytest.approx(300, abs=15)


def test_a_command_that_is_dated_before_the_log_is_pointed_out(folder):
    said = replay(folder, '{"time": "2025-03-02T08:00:00Z", "command": "revert", "asset": "watch"}')
    assert "1 of the commands come before the log's first row" in said


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("relearn watch", "is not JSON"),
        ('{"command": "revert", "asset": "watch"}', "has no time"),
        ('{"time": "soon", "command": "revert", "asset": "watch"}', "soon"),
        ('{"time": "2026-03-02", "command": "revert", "asset": "x"}', "no asset 'x'"),
        ('{"time": "2026-03-02", "command": "forget", "asset": "watch"}', "forget"),
    ],
)
def test_a_script_that_cannot_be_followed_is_refused_with_its_line(folder, line, said):
    refusal = replay(folder, f"\n{line}", status=2)
    assert "script.jsonl: line 2" in refusal and said in refusal
    assert not (folder / "out.csv").exists()
