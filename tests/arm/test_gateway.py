"""The bundle, the installer and the unit on an emulated arm64 Debian: `tox -e arm`.

One boot serves every test. `dist/arm` keeps the downloads, and the console of the last boot.
"""

import csv
import json
import shutil
import subprocess

import numpy as np
import pytest

from edge_agent.site.file import load_site
from edge_agent.site.setup_hash import setup_hash
from hil.plan import BUILT_IN
from simulators.catalog import PLANTS
from tests.arm.machine import boot
from tests.support.loop import write_site
from tests.support.releases import source_of
from tests.support.system import PLANTWATCH, ROOT, plantwatch

pytestmark = pytest.mark.study

FOLDER = ROOT / "dist/arm"
TRIAL = FOLDER / "trial"
ROWS = 200
SITE = """
gateway = { site = "works", id = "arm" }
mqtt = { url = "mqtt://127.0.0.1:1883", encoding = "json", summary_period = 4 }
deploy.key_file = "deploy.key"

[devices.plc]
url = "tcp://127.0.0.1:5020"
period = 2
tags = { a = { address = 0, type = "float32" }, b = { address = 2, type = "float32" } }

[assets.tank]
estimator = "fusion"
period = 2
process_variance = 1e-4
sensors = { a = { variance = 0.01 }, b = { variance = 0.01 } }
"""
# The release before this one refuses a duration in words, so a roll-back must restore its site.
PRESENT_SITE = f"""{SITE}
[assets.lag]
estimator = "switching"
model_file = "lag/model.json"
period = "2s"
particles = 1
tags = {{ y = "a", u = "b" }}
"""


def bundle(name, source, *flags):
    """By the source's own `bundle`, which packs its own installer and unit."""
    command = [word for word in PLANTWATCH if word != "-P"]
    command += ["bundle", "--arch", "aarch64", "--out", TRIAL / name, *flags]
    subprocess.run(command, cwd=source, check=True)


def prepare():
    shutil.rmtree(TRIAL, ignore_errors=True)
    (models := TRIAL / "office/lag").mkdir(parents=True)
    shutil.copy(ROOT / "tests/arm/guest.py", TRIAL)
    plantwatch("deploy", "--new-key", TRIAL / "deploy.key")
    for name, variance in (("site", "1e-4"), ("first", "2e-4"), ("second", "3e-4")):
        (TRIAL / f"{name}.toml").write_text(SITE.replace("1e-4", variance))
    write_site(models).unlink()
    model = json.loads((models / "model.json").read_text())
    (models / "model.json").write_text(json.dumps(model | {"period": 2}))
    (TRIAL / "office/site.toml").write_text(PRESENT_SITE)
    (TRIAL / "office/first.toml").write_text(PRESENT_SITE.replace("1e-4", "2e-4"))
    bundle("released", source_of("0.2"))
    bundle("present", ROOT, "--site", TRIAL / "office")
    for plant in PLANTS:
        shutil.copytree(BUILT_IN / plant, folder := TRIAL / "replays" / plant)
        plantwatch("simulate", plant, "--steps", ROWS, "--out", folder / "log.csv")
        plantwatch("replay", folder / "site.toml", folder / "log.csv", "--out", folder / "host.csv")


@pytest.fixture(scope="module")
def out():
    prepare()
    return boot(FOLDER, TRIAL)


@pytest.fixture(scope="module")
def seen(out):
    return json.loads((out / "seen.json").read_text())


def assert_runs(step, release):
    assert (step["release"], step["unit"]["ActiveState"]) == (release, "active"), step["said"]
    assert step["summaries"] >= 3
    status = json.loads(step["status"])
    assert status["devices"]["plc"]["up"]
    assert not status["problems"]


def deployed(step):
    return json.loads(step["status"])["deploy"]


def release_of(name):
    (archive,) = (TRIAL / name).glob("*.tar.gz")
    read = ["tar", "xzOf", archive, "--wildcards", "*/RELEASE"]
    return subprocess.run(read, capture_output=True, text=True, check=True).stdout.split()[0]


def test_the_released_bundle_installs_and_runs_confined(seen):
    assert (seen["machine"], seen["released"]["exit"]) == ("aarch64", 0)
    assert_runs(seen["released"], release_of("released"))
    for step in ("released", "upgraded"):
        process = dict(line.split(":", 1) for line in seen[step]["process"].splitlines())
        assert "0" not in process["Uid"].split()
        assert [int(process[key], 16) for key in ("CapBnd", "NoNewPrivs", "Seccomp")] == [0, 1, 2]


def test_this_release_brings_its_site_and_keeps_what_was_deployed_to_the_last(seen):
    assert seen["upgraded"]["exit"] == 0
    assert_runs(seen["upgraded"], release_of("present"))
    status = json.loads(seen["upgraded"]["status"])
    assert seen["upgraded"]["site"] == PRESENT_SITE
    assert status["deploy"]["assets"] == deployed(seen["deployed to the released"])["assets"] != {}
    assert status["setup_hash"] == setup_hash(load_site(TRIAL / "office/first.toml"))
    print(f"\nthe agent takes {status['memory_mib']} MiB")


def test_a_reload_keeps_the_process_and_a_kill_or_a_hang_brings_a_new_one(seen, out):
    steps = [seen[name] for name in ("upgraded", "reloaded", "killed", "hung")]
    for step in steps:
        assert_runs(step, release_of("present"))
    assert [step["unit"]["NRestarts"] for step in steps] == ["0", "0", "1", "2"]
    assert steps[0]["unit"]["MainPID"] == steps[1]["unit"]["MainPID"]
    journal = (out / "journal.txt").read_text()
    assert "the site file was reloaded" in journal
    assert journal.count("Watchdog timeout") == 1


def test_a_shadow_is_promoted_under_the_units_confinement_and_outlives_a_kill(seen):
    names = "shadow started", "restarted with a shadow", "promoted", "killed when deployed"
    for step in (steps := [seen[name] for name in (*names, "deployment rolled back")]):
        assert step["exit"] == 0, step["said"]
        assert_runs(step, release_of("present"))
    shadows = [list(deployed(step).get("shadows", ())) for step in steps]
    assert shadows == [["tank"], ["tank"], [], [], []]
    before, restarted, promoted, killed, after = (
        json.loads(step["status"])["setup_hash"] for step in steps
    )
    assert before == restarted == after != promoted == killed


def test_a_release_that_dies_in_its_first_cycle_is_taken_back(seen):
    assert seen["failed upgrade"]["exit"] == 2
    assert f"{release_of('present')} is back" in seen["failed upgrade"]["said"]
    assert_runs(seen["failed upgrade"], release_of("present"))


def test_a_roll_back_returns_to_the_released_agent_with_its_site_and_deployments(seen):
    assert seen["rolled back"]["exit"] == 0
    assert_runs(seen["rolled back"], release_of("released"))
    assert seen["rolled back"]["site"] == SITE
    assert deployed(seen["rolled back"]) == deployed(seen["deployed to the released"])


def test_no_message_and_no_state_is_lost_through_it_all(out):
    lines = (out / "heard.txt").read_text().splitlines()
    messages = [json.loads(line.split(" ", 1)[1]) for line in lines if "/status " not in line]
    numbers = {message["seq"] for message in messages}
    assert len({message["stream"] for message in messages}) == 1
    assert numbers == set(range(1, max(numbers) + 1))
    set_aside = [message["asset"] for message in messages if "aside" in message.get("kind", "")]
    assert set_aside == ["tank", "lag"]  # at the first deployment, and once its site is gone
    values = [message.get("values", {}) for message in messages if message.get("asset") == "tank"]
    estimates = [found["value"]["last"] for found in values if found]
    assert estimates == pytest.approx([20] * len(estimates), abs=0.4)
    print(f"\n{len(numbers)} messages in one stream")


@pytest.mark.parametrize("plant", PLANTS)
def test_a_replay_agrees_with_the_host(out, plant):
    there, here = (
        list(zip(*csv.reader(path.read_text().splitlines()), strict=True))
        for path in (out / f"{plant}.csv", TRIAL / "replays" / plant / "host.csv")
    )
    largest = 0.0
    for theirs, ours in zip(there, here, strict=True):
        assert len(theirs) == len(ours) == ROWS + 1
        if theirs != ours:  # only numbers may differ
            a, b = (np.array([float(c or "nan") for c in column[1:]]) for column in (theirs, ours))
            assert (np.isnan(a) == np.isnan(b)).all(), ours[0]
            largest = max(largest, np.nanmax(np.abs(a - b)) / max(np.nanmax(np.abs(b)), 1e-3))
    print(f"\n{plant}: differs by at most {largest:.1e} of a column's largest value")
    assert largest < 1e-6
