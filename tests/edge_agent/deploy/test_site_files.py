"""Which of a site's files go in a bundle."""

import sys

import pytest

from edge_agent.common.errors import InputError
from edge_agent.deploy.site_files import gather
from tests.support.loop import write_site

TLS = 'url = "mqtts://127.0.0.1:1", ca_file = "tls/ca.pem", cert_file = "tls/gw.pem"'


@pytest.fixture
def site(tmp_path):
    def edited(old="", new="", more=""):
        path = write_site(tmp_path, more=more)
        path.write_text(path.read_text().replace(old, new))
        return path

    (tmp_path / "tls").mkdir()
    for name in ("ca.pem", "gw.pem", "gw.key", "unused.pem"):
        (tmp_path / "tls" / name).touch()
    return edited


@pytest.mark.parametrize(
    ("key", "with_secrets", "carried"),
    [
        (', key_file = "tls/gw.key"', False, {"tls/gw.pem"}),
        (', key_file = "tls/gw.key"', True, {"tls/gw.pem", "tls/gw.key"}),
        (', key_file = "/etc/ssl/private/gw.key"', True, {"tls/gw.pem"}),
        ("", False, set()),  # the certificate's file then holds the key
    ],
)
def test_certificates_go_and_secrets_go_only_when_asked(site, key, with_secrets, carried):
    files = gather(site('url = "mqtt://127.0.0.1:1"', TLS + key), with_secrets=with_secrets)
    assert files.carried.keys() == {"site.toml", "model.json", "tls/ca.pem", *carried}
    assert len(files.notes) == (0 if len(carried) == 2 else 1)


def test_the_users_module_goes_with_those_that_it_imports(site, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "bundled_parts").mkdir()
    (tmp_path / "bundled_parts/lag.py").write_text("from tests.support.lag_model import Lag")
    (tmp_path / "bundled_model.py").write_text("from bundled_parts.lag import Lag")
    (tmp_path / "notebook.py").touch()
    more = '[assets.lag]\nmodel = "bundled_model:Lag"\nperiod = 1\ntags = { a = "y", b = "sp" }'
    assert gather(site(more=more), with_secrets=False).carried.keys() == {
        "site.toml",
        "model.json",
        "bundled_model.py",
        "bundled_parts/lag.py",
    }


def test_the_extras_that_the_site_needs_are_named(site):
    more = """
[sparkplug]
group = "g"
[devices.dcs]
url = "opc.tcp://127.0.0.1:1"
security = "none"
tags.z.node = "i=1"
"""
    assert sorted(gather(site(more=more), with_secrets=False).extras) == ["opcua", "sparkplug"]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"model.json"', '"tls/../model.json"', "cannot go in a bundle"),
        ('"model.json"', '"lost.json"', "'lost.json' cannot be read"),
        ("\ny = ", "\nx = ", "'y' is not a tag of any device"),
        ('url = "mqtt://127.0.0.1:1"', TLS.replace("ca.pem", "lost.pem"), "mqtt.ca_file: there is"),
    ],
)
def test_a_site_that_could_not_run_there_is_refused_in_the_office(site, old, new, said):
    with pytest.raises(InputError, match=said):
        gather(site(old, new), with_secrets=False)
