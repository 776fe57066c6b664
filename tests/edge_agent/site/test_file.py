import pytest

from edge_agent.common.errors import InputError
from edge_agent.prepared import prepare
from edge_agent.site.file import load_site
from tests.support.polymer import SITE

TEXT = SITE.read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "bias_limit = 3",
            "bias_limt = 3",
            "assets.feed.sensors.gc1: unknown key 'bias_limt'; did you mean 'bias_limit'?",
        ),
        ("[mqtt]", "[mqt]", "unknown key 'mqt'; did you mean 'mqtt'?"),
        (
            "variance = 1e-2",
            "variance = 0",
            "assets.feed.sensors.nir.variance: expected a number > 0",
        ),
        ("variance = 2e-2", "variance = 0.0", "assets.feed.reference.variance"),
        ("process_variance = 0.003", "process_variance = 0", "assets.feed.process_variance"),
        ("variance = 1e-2", "variance = inf", "nir.variance: expected a finite number"),
        ("variance = 1e-2, ", "", "nir: the key 'variance' is required"),
        ("period = 30", 'period = "30"', "devices.plc.period: expected a number, not '30'"),
        ('"CDAB"', '"CDBA"', "gc1.order: 'CDBA' is not known; choose from 'ABCD'"),
        ("address = 0", "address = 65535", "runs past the last address"),
        ("address = 0", "address = 400001", "gc1.address: expected a whole number <= 65535"),
        ('"fusion"', '"fuson"', "did you mean 'fusion'?"),
        (
            "nir = { variance",
            "nri = { variance",
            "'nri' is not a tag of any device; did you mean 'nir'?",
        ),
        ('id = "polymer"', 'id = "a/#"', "cannot hold / + or #"),
        ("assets.feed]", 'assets."a+b"]', "assets"),
        ("tcp://127.0.0.1:5020", "http://plc", "write tcp://host:502"),
        ("tcp://127.0.0.1:5020", "rtu:///dev/x?buad=9600", "did you mean 'baud'?"),
        ("delay = 210", "delay = 1e9", "over the limit of 300 periods"),
        ("max_delay = 7200", "max_delay = 1e9", "over the limit of 100,000 periods"),
        ("scale = 0.01", "scale = 0.01, missing = [-327.68]", "give the raw value"),
        ("version = 1", "version = 2", "is format version 2"),
        ("[gateway]", "[gateway", "line 4"),
        ("[mqtt]", '[clock]\ntag = "lab"\nacknowledge = "gc1"\n[mqtt]', "writable = true"),
        (
            "[assets.feed]",
            '[devices.b]\nurl = "tcp://b"\ntags = {nir = {address = 1}}\n[assets.feed]',
            "'nir' is a tag of plc too",
        ),
        (
            "[mqtt]",
            '[mqtt]\nusername = "u"\npassword_file = "absent"',
            "password_file cannot be read",
        ),
    ],
)
def test_a_mistake_is_refused_with_its_file_place_and_mend(tmp_path, old, new, message):
    (path := tmp_path / "site.toml").write_text(TEXT.replace(old, new, 1))
    with pytest.raises(InputError) as caught:
        prepare(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("old", "new"), [("mqtt://", "mqtt://me:hunter2@"), ("[mqtt]", '[mqtt]\npassword = "hunter2"')]
)
def test_a_password_in_the_file_is_refused_without_being_repeated(tmp_path, old, new):
    (path := tmp_path / "site.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(InputError, match="password_file") as caught:
        load_site(path)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_saved_on_windows_loads_the_same(tmp_path, encoding):
    (path := tmp_path / "site.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert load_site(path).assets == load_site(SITE).assets


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    (path := tmp_path / "site.toml").write_bytes(b"#" * (4 * 2**20 + 1))
    with pytest.raises(InputError, match="limit of 4 MiB"):
        load_site(path)
