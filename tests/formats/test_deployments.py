"""What a gateway stores of its deployments, as each release wrote it."""

import json
import shutil
from pathlib import Path

import pytest

from edge_agent.deploy.package import unseal
from edge_agent.deploy.rules import fingerprint
from edge_agent.site.file import load_site
from tests.support.deployments import KEY, Gateway

HERE = Path(__file__).parent
FINGERPRINTS = json.loads((HERE / "v2/fingerprints.json").read_text())


@pytest.mark.parametrize("path", FINGERPRINTS)
def test_an_upgrade_does_not_take_a_site_files_model_for_edited(path):
    """A record holds these, and what was deployed is dropped once they differ."""
    site = load_site(HERE / path)
    assert {name: fingerprint(site, name) for name in site.assets} == FINGERPRINTS[path]


def test_a_package_of_version_2_is_read():
    package = unseal((HERE / "v3/gateway/shadow.package").read_bytes(), KEY)
    assert (package.shadow, package.assets["tank"]["process_variance"]) == (True, 0.7)


def test_a_record_of_version_2_opens_with_its_shadow_and_a_checkpoint_with_its_changes(
    tmp_path, own
):
    """The second of the shadow's two lab results is only in the file of changes."""
    shutil.copytree(HERE / "v3/gateway/state", tmp_path / "state")
    gateway = own(Gateway(tmp_path))
    status = gateway.receiver.status()
    assert (status.assets.keys(), status.shadows["tank"].count) == ({"tank", "more"}, 2)
    assert gateway.events("checkpoint_set_aside") == []
    assert "shadow_dropped" in gateway.deploy(roll_back=True)
    assert "deploy_undone" in gateway.deploy(roll_back=True)
    assert gateway.running.site.assets["tank"].process_variance == 1e-4
