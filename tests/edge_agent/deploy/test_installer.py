"""Installed outside the checkout, with no extras, it runs a site. These need a package index."""

import os
import platform
import shutil
import subprocess
import sys
import tarfile

import pytest

from tests.support.agent import Tank, tank_site
from tests.support.loop import write_site
from tests.support.system import ROOT, plantwatch, program

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
OUTSIDE = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}


def call(*command, status=0, **environment):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, env=OUTSIDE | environment, cwd="/"
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def unpacked(archive):
    with tarfile.open(archive) as tar:
        tar.extractall(archive.parent, filter="data")
    return archive.parent / archive.name.removesuffix(".tar.gz")


def make_bundle(folder, source, *flags):
    plantwatch("bundle", *flags, "--python", PYTHON, "--source", source, "--out", folder)
    return unpacked(next(folder.glob("*.tar.gz")))


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return make_bundle(tmp_path_factory.mktemp("bundle"), ROOT)


@pytest.fixture
def runs_a_site(tmp_path, broker, own, start_agent):
    def runs_a_site(command):
        heard = broker.subscribe()
        site = tank_site(tmp_path, own(Tank()).port, broker.url)
        agent = start_agent(site, command=[command], env=OUTSIDE, cwd="/")
        assert heard.more_summaries()["values"]["value"]["last"] == pytest.approx(20, abs=0.3)
        assert "needs the lab extra" in call(command, "demo", status=2)
        return agent.stop() == 0

    return runs_a_site


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_from_the_wheel_and_from_a_git_url(bundle, tmp_path, runs_a_site, source):
    target = next(bundle.glob("wheels/plantwatch-*-py3-none-any.whl"))
    if source == "git":
        git, clone = program("git"), tmp_path / "clone"
        shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".*", "__pycache__", "dist"))
        who = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        for step in (["init"], ["add", "."], [*who, "commit", "-m", "test"]):
            call(git, "-C", clone, *step)
        target = f"git+{clone.as_uri()}"
    call(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    call(sys.executable, "-m", "pip", "--python", tmp_path / "venv/bin/python", "install", target)
    assert runs_a_site(tmp_path / "venv/bin/plantwatch")


def test_the_bundle_installs_upgrades_and_rolls_back(bundle, tmp_path, runs_a_site):
    root, fails = tmp_path / "root", tmp_path / "fails-once"
    (systemctl := tmp_path / "systemctl").write_text(
        f'#!/bin/sh\nif [ "$1" = restart ] && [ -e {fails} ]; then rm {fails}; exit 1; fi\n'
    )
    systemctl.chmod(0o755)

    def install(folder, *action, status=0):
        settings = {"ROOT": str(root), "PYTHON": sys.executable, "SYSTEMCTL": str(systemctl)}
        return call(folder / "install.sh", *action, status=status, **settings)

    def current():
        return (root / "opt/plantwatch/current").readlink().name

    install(bundle)
    first = current()
    assert runs_a_site(root / "usr/local/bin/plantwatch")
    assert "no previous release" in install(bundle, "rollback", status=2)

    newer = shutil.copytree(bundle, tmp_path / "newer")
    (newer / "RELEASE").write_text((bundle / "RELEASE").read_text().replace(first, "newer"))
    assert "damaged" in install(newer, status=2)
    subprocess.run("sha256sum RELEASE wheels/* > SHA256SUMS", shell=True, cwd=newer, check=True)
    (site := root / "etc/plantwatch/site.toml").write_text("[nonsense]")
    assert "does not accept the site file" in install(newer, status=2)
    shutil.copy(tmp_path / "site.toml", site)
    fails.touch()
    assert f"so {first} is back" in install(newer, status=2)
    assert current() == first

    (kept := root / "var/lib/plantwatch/outbox.sqlite").write_text("state")
    install(newer)
    assert current() == "newer"
    install(newer, "rollback")
    assert current() == first
    assert (site.parent / "state/outbox.sqlite").read_text() == kept.read_text() == "state"


def test_a_bundle_brings_its_site_and_models_once_the_gateway_has_the_secrets(bundle, tmp_path):
    (office := tmp_path / "office").mkdir()
    site = write_site(office, more='[deploy]\nkey_file = "deploy.key"')
    (office / "deploy.key").write_text("ab" * 32)
    folder = make_bundle(tmp_path / "out", next(bundle.glob("wheels/plantwatch-*")), "--site", site)
    assert sorted(path.name for path in folder.glob("site/*")) == ["model.json", "site.toml"]
    settings = {"ROOT": str(root := tmp_path / "root"), "PYTHON": sys.executable}
    assert "deploy.key_file" in call(folder / "install.sh", status=2, **settings)
    config = root / "etc/plantwatch"
    assert [path.name for path in config.iterdir()] == ["state"]
    shutil.copy(office / "deploy.key", config)
    (config / "site.toml").write_text("# by hand")
    assert "are kept in" in call(folder / "install.sh", **settings)
    assert (root / "opt/plantwatch/replaced/site.toml").read_text() == "# by hand"
    assert "is valid" in call(root / "usr/local/bin/plantwatch", "check", config / "site.toml")
    assert (config / "model.json").stat().st_mode & 0o777 == 0o640


def test_a_bundle_for_the_other_architecture_has_its_wheels_and_refuses_this_machine(
    bundle, tmp_path
):
    other = "aarch64" if platform.machine() == "x86_64" else "x86_64"
    folder = make_bundle(tmp_path, next(bundle.glob("wheels/plantwatch-*")), "--arch", other)
    compiled = [path.name for path in folder.glob("wheels/*") if "none-any" not in path.name]
    assert sorted(name.split("-")[0] for name in compiled) == ["msgspec", "numpy"]
    assert all(other in name for name in compiled)
    assert f"this bundle is for {other}" in call(
        folder / "install.sh", status=2, ROOT=str(tmp_path / "root")
    )


def test_systemd_accepts_the_unit_and_finds_it_hardened(tmp_path):
    analyze = program("systemd-analyze")
    text = (ROOT / "edge_agent/deploy/plantwatch.service").read_text()
    # It checks that the program exists, and this machine has none installed.
    (unit := tmp_path / "plantwatch.service").write_text(
        text.replace("/opt/plantwatch/current/bin/plantwatch", sys.executable)
    )
    assert call(analyze, "verify", unit) == ""
    call(analyze, "security", "--offline=true", "--threshold=25", unit)
