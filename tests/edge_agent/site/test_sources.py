import subprocess
import sys

import pytest

from edge_agent.common.errors import InputError
from edge_agent.field.lines import check_access
from edge_agent.site.file import load_site

OPCUA = 'url = "opc.tcp://dcs"\nsecurity = "none"\ntags.x.node = "ns=2;s=x"\n'
MQTT = 'url = "mqtt://bus"\ntags.x.topic = "x"\n'
MODBUS = 'url = "tcp://plc"\ntags.x.address = 0\n'


@pytest.fixture
def write(tmp_path):
    def write(text):
        (path := tmp_path / "site.toml").write_text(f"[devices.d]\n{text}")
        return path

    return write


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (OPCUA.replace('security = "none"\n', ""), 'say security = "none"'),
        (OPCUA.replace("ns=2;s=x", "FT101"), "devices.d.tags.x: node 'FT101' is no node id"),
        (OPCUA.replace("//", "//me:secret@"), "cannot hold a user or password"),
        (OPCUA + 'password = "x"', "use password_file"),
        (OPCUA + 'username = "u"\npassword_file = "absent"', "password_file cannot be read"),
        (OPCUA + "tags.x.writable = true", "only a Modbus tag can be writable"),
        (OPCUA + '[clock]\ntag = "x"', "must be a tag of a Modbus device"),
        (MQTT.replace('"x"', '"a/+"'), "cannot be empty or hold"),
        (MQTT + "tags.x.address = 3", "unknown key 'address'"),
        (MQTT + 'tags.x.time_field = "t"', "time_field needs field"),
    ],
)
def test_a_source_that_cannot_work_is_refused(write, text, said):
    with pytest.raises(InputError, match=said):
        check_access(load_site(write(text)))


def run(path, before=""):
    script = f"""import sys, pathlib; {before}
from edge_agent.cycle import Cycle
from edge_agent.field.lines import check_access
from edge_agent.site.file import load_site
check_access(site := load_site(pathlib.Path(sys.argv[1])))
Cycle(site)
print(*sorted({{"asyncua", "serial", "edge_agent.field.modbus", "edge_agent.field.mqtt"}} & sys.modules.keys()))"""
    return subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)


@pytest.mark.parametrize(
    ("text", "loaded"),
    [(OPCUA, "asyncua"), (MQTT, "edge_agent.field.mqtt"), (MODBUS, "edge_agent.field.modbus")],
)
def test_only_the_sources_that_a_site_uses_are_imported(write, text, loaded):
    assert run(write(text)).stdout.split() == [loaded]


def test_a_site_that_lacks_the_extra_is_told_how_to_install_it(write):
    assert "pip install '.[opcua]'" in run(write(OPCUA), "sys.modules['asyncua'] = None").stderr
