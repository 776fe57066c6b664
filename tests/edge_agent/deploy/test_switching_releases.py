"""What install.sh does to the service and its state, with empty releases and a mock systemctl."""

import os
import shutil
import subprocess

import msgpack
import pytest

from edge_agent.deploy.record import Record
from edge_agent.deploy.store import DeploymentStore
from tests.support.system import ROOT

SYSTEMCTL = """#!/bin/sh
cd "$(dirname "$0")"
echo "$1" >>calls
case $1 in
is-active) cat doing; [ "$(cat doing)" = active ] ;;
is-enabled) [ -e enabled ] ;;
restart) [ ! -e on-restart ] || { mv on-restart once; . ./once; } ;;
esac
"""


class Machine:
    def __init__(self, root):
        self.root, self.state = root, root / "var/lib/plantwatch"
        self.prefix = root / "opt/plantwatch"
        for folder in (self.state, root / "etc/systemd/system", root / "etc/plantwatch"):
            folder.mkdir(parents=True)
        for name, link in (("old", "previous"), ("new", "current")):
            (folder := self.prefix / "releases" / name / "bin").mkdir(parents=True)
            (folder / "plantwatch").symlink_to(shutil.which("true"))
            (folder.parent / "plantwatch.service").touch()
            (self.prefix / link).symlink_to(folder.parent)
        (root / "etc/plantwatch/site.toml").touch()
        (root / "doing").write_text("active")
        (root / "systemctl").write_text(SYSTEMCTL)
        (root / "systemctl").chmod(0o755)

    def swap(self, status=0):
        done = subprocess.run(
            ["sh", ROOT / "edge_agent/deploy/install.sh", "rollback"],
            env=os.environ | {"ROOT": str(self.root), "SYSTEMCTL": str(self.root / "systemctl")},
            capture_output=True,
            text=True,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    @property
    def current(self):
        return (self.prefix / "current").readlink().name

    def save(self, version, mark, name="checkpoint.msgpack"):
        (self.state / name).write_bytes(msgpack.packb({"version": version, "mark": mark}))

    @property
    def saved(self):
        return msgpack.unpackb((self.state / "checkpoint.msgpack").read_bytes())["mark"]


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize(
    ("doing", "enabled", "restarted"),
    [
        ("inactive", False, False),
        ("inactive", True, False),
        ("failed", False, False),
        ("failed", True, True),
        ("activating", True, True),
        ("active", False, True),
    ],
)
def test_the_service_is_left_as_the_operator_meant_it(machine, doing, enabled, restarted):
    (machine.root / "doing").write_text(doing)
    if enabled:
        (machine.root / "enabled").touch()
    machine.swap()
    calls = (machine.root / "calls").read_text().split()
    assert ("restart" in calls, "enable" in calls, machine.current) == (restarted, False, "old")


def test_a_release_gets_its_own_checkpoint_back_only_if_the_format_has_moved_on(machine):
    machine.swap()
    machine.save(1, "by old")
    machine.swap()
    machine.save(1, "by new, and readable")
    machine.swap()
    assert machine.saved == "by new, and readable"
    machine.save(1, "by old again")
    machine.swap()
    machine.save(2, "by new")
    machine.swap()
    assert (machine.current, machine.saved) == ("old", "by old again")


def test_a_release_that_fails_after_writing_a_checkpoint_costs_no_state(machine):
    machine.save(1, "before")
    machine.save(2, "by the one that fails", "next")
    (machine.root / "on-restart").write_text(
        f"cd {machine.state}; mv next checkpoint.msgpack; false"
    )
    assert "so new is back" in machine.swap(status=2)
    assert machine.saved == "before"


def test_a_release_gets_its_own_deployments_back_only_if_it_cannot_read_their_record(machine):
    for name in ("old", "new"):
        source = machine.prefix / "releases" / name / "lib/python3/site-packages/edge_agent/deploy"
        source.mkdir(parents=True)
    shutil.copy(ROOT / "edge_agent/deploy/record.py", source)
    deployed = machine.state / "deployed"
    machine.swap()
    shutil.copytree(ROOT / "tests/formats/v2/deployed", deployed)
    released = {path.name: path.read_bytes() for path in deployed.iterdir()}
    assert "deployed assets" not in machine.swap()
    (store := DeploymentStore(machine.state)).save(Record())
    store.sweep(Record())
    assert "old has the deployed assets that it last had" in machine.swap()
    assert {path.name: path.read_bytes() for path in deployed.iterdir()} == released


def test_a_release_comes_back_with_the_site_files_that_it_had(machine):
    config, kept = machine.root / "etc/plantwatch", machine.prefix / "releases/old/site"
    for folder, text in ((config, "new"), (kept, "old")):
        (folder / "feed 2").mkdir(parents=True)
        (folder / "feed 2/model.json").write_text(text)
        (folder / "site.toml").write_text(text)
    (config / "deploy.key").write_text("the gateway's own")

    def in_place():
        return {(config / name).read_text() for name in ("site.toml", "feed 2/model.json")}

    (machine.root / "on-restart").write_text("false")
    machine.swap(status=2)
    assert in_place() == {"new"}
    machine.swap()
    assert in_place() == {"old"}
    machine.swap()
    assert in_place() == {"new"}
    assert (config / "deploy.key").read_text() == "the gateway's own"
    assert [path.name for path in config.parent.glob("plantwatch*")] == ["plantwatch"]


def test_a_switch_that_a_power_cut_ended_leaves_the_site_files_to_the_release_that_had_them(
    machine,
):
    (machine.prefix / "replacing").mkdir()
    (machine.prefix / "replacing/site.toml").write_text("whole")
    (site := machine.root / "etc/plantwatch/site.toml").write_text("of another release")
    machine.swap()
    assert site.read_text() == "whole"


def test_it_does_not_go_back_to_a_release_that_would_forget_a_trip(machine):
    trips = machine.state / "trips.json"
    trips.write_text('{"version":1,"trips":[{"names":["asset hx"],"cause":4}]}')
    assert "withdraw its permissive" in machine.swap(status=2)
    assert machine.current == "new"
    trips.write_text('{"version":1,"trips":[]}')
    machine.swap()
