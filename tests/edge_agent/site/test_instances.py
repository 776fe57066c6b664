"""One table of a site file stands for many like machines."""

import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.site.file import load_site
from tests.support.lag_assets import write_models

SITE = """\
[devices."drive_{instance}"]
instances = { P101 = { unit_id = 1 }, P102 = { unit_id = 2, tags."{instance}_a".address = 7 } }
url = "tcp://192.0.2.7:502"
tags."{instance}_a" = { address = 0, scale = 0.1 }
tags."{instance}_b" = { address = 1 }
tags."{instance}_u" = { address = 2 }

[assets."pump_{instance}"]
instances = ["P101", "P102"]
model = "lag_model:Lag"
period = 1
tags = { a = "{instance}_a", b = "{instance}_half", u = "{instance}_u" }
sensors.a = { range = [0, 9] }

[computed]
"{instance}_half" = "{instance}_b / 2"
"""


def checked(folder, text):
    write_models(folder)
    (folder / "site.toml").write_text(text)
    site = load_site(folder / "site.toml")
    Engine(site).tags_among(site.tags, "a tag of any device")
    return site


def test_each_instance_gets_a_table_with_its_own_name_and_keys(tmp_path):
    site = checked(tmp_path, SITE)
    assert {name: device.unit_id for name, device in site.devices.items()} == {
        "drive_P101": 1,
        "drive_P102": 2,
    }
    assert [(site.tags[t].address, site.tags[t].scale) for t in ("P101_a", "P102_a")] == [
        (0, 0.1),
        (7, 0.1),
    ]
    assert list(site.assets) == ["pump_P101", "pump_P102"]
    assert site.assets["pump_P102"].tags == {"a": "P102_a", "b": "P102_half", "u": "P102_u"}
    assert site.assets["pump_P102"].sensor_configs()["P102_a"].range == (0, 9)
    assert site.computed == {"P101_half": "P101_b / 2", "P102_half": "P102_b / 2"}


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("unit_id = 2", "unit_id = 999", "drive_P102.unit_id: .*line 2, for the instance P102"),
        ("address = 1", "adress = 1", "unknown key 'adress'.*line 5, for the instance P101"),
        ("address = 7", "address = -7", "P102_a.address: .*line 2, for the instance P102"),
        ("period = 1", "period = 0", "pump_P101.period: .*line 11, for the instance P101"),
        ("{ a = ", "{ z = ", "pump_P101: tags: the model has no 'z'.*line 8, for the instance"),
        ('["P101", "P102"]', '["P101", "P101"]', "'P101' is listed twice .line 9"),
        ('["P101", "P102"]', '"P101"', "expected a list of names.*line 9"),
        ('["P101", "P102"]', '["P101", 1.5]', "1.5 is not a name"),
        ('["P101", "P102"]', '["P101", "P/2"]', "MQTT topic"),
        ('["P101", "P102"]', str(list(range(1001))), "over the limit of 1,000 instances"),
        ('["P101", "P102"]', '["P101", "P103"]', "pump_P103: 'P103_a' is not a tag of any device"),
        ('instances = ["P101", "P102"]', "", "'instances' is required.*line 8"),
        ('"pump_{instance}"', "pump", r'call the table \[assets."pump_\{instance\}"\]'),
        ("[computed]", "[assets.pump_P102]\n[computed]", "'pump_P102' has another table too"),
        ('"{instance}_b" =', "b =", "drive_P102: 'b' is a tag of drive_P101 too"),
    ],
    ids=range(15),
)
def test_an_error_names_the_instance_and_the_line(tmp_path, old, new, said):
    with pytest.raises(InputError, match=said):
        checked(tmp_path, SITE.replace(old, new))
