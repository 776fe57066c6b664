import tomllib

import pytest

from edge_agent.assets.engine import Engine
from edge_agent.site.file import load_site
from tests.support import export
from tools.cli import main
from tools.reports.toml_edit import with_table

OWN = """\
# Our plant.
[gateway]
site = "works"   # as on the gate
id = "g1"
model_dir = "models"

[assets.stack]
estimator = "fusion"
period = "10min"  # the historian's
unit = "ppm"  # dry
description = '''
[not.a.heading]
# nor a comment'''
priority = "high"
process_variance = 1.0

[assets.stack.sensors]
load = { variance = 1.0, range = [0, 150] }
gone = { variance = 1.0, range = [0, 5] }

# The controller, in the cellar.
[devices.plc]
url = "tcp://192.0.2.7:502"
timeout = 3  # it is slow
tags.load = { address = 0 }

# From the permit.
[assets.stack.limits]
over = { of = "value", high = 90, delay = "10min" }  # section 4
# The end.
"""
SOFT = "fit soft export.csv --inputs load,air --lab lims.csv --reference NOx --delay 1h"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plant = export.plant()
    export.write_export(tmp_path / "export.csv", plant)
    export.write_lims(tmp_path / "lims.csv", plant)
    return lambda line: main(line.split())


def comments(text):
    return [line[line.index("#") :] for line in text.splitlines() if "#" in line]


@pytest.mark.parametrize(
    "text",
    [
        OWN,
        OWN.replace("\n", "\r\n"),
        "version = 1",
        "[assets]  # all\nstack = { period = 1 }\nother = { period = 2 }  # stays\n",
        "[assets]\nstack.period = 1\nstack.unit = 'K'\n# then\n[assets.other]\nperiod = 2\n",
        "[assets.stack]\nm = [\n[1],\n[2]\n]\n[assets.stack.sensors.a]\nx = 1  # mine\n",
    ],
)
def test_a_table_is_put_in_however_the_file_is_written_and_all_else_stays(text):
    keys = {"period": 5.0, "sensors": {"a": {"x": 1}, "b b": {"range": [0, 1]}}, "tests": {"n": 2}}
    edited = with_table(text, ("assets", "stack"), keys)
    before = tomllib.loads(text)
    assert tomllib.loads(edited) == before | {"assets": before.get("assets", {}) | {"stack": keys}}
    of_dropped_keys = ("# dry", "# nor a comment'''", "# section 4")
    assert comments(edited) == [line for line in comments(text) if line not in of_dropped_keys]
    assert edited.count("\r") == (edited.count("\n") if "\r" in text else 0)


def test_a_refit_into_a_site_keeps_the_users_keys_comments_and_rights(run, tmp_path, capsys):
    (site := tmp_path / "site.toml").write_text(OWN)
    site.chmod(0o600)
    assert run(f"{SOFT} --name stack --into site.toml") == 0
    said, text, loaded = capsys.readouterr().out, site.read_text(), load_site(site)
    assert comments(text) == comments(OWN)
    assert 'period = "10min"  # the historian\'s' in text
    assert 'delay = "1h"' in text
    asset = Engine(loaded).assets["stack"].config
    assert (asset.estimator, asset.unit, asset.priority) == ("soft", "ppm", "high")
    assert (asset.limits["over"].high, asset.sensors["load"].range) == (90, (0, 150))
    assert "sensors.gone = { range = [0, 5] } is dropped" in said
    assert "was a fusion asset" in said
    assert (tmp_path / "models/stack/model.json").is_file()
    assert site.stat().st_mode & 0o777 == 0o600


def test_a_device_is_replaced_with_its_address_kept_and_the_lost_tags_named(run, tmp_path, capsys):
    (site := tmp_path / "site.toml").write_text(OWN)
    (tmp_path / "map.csv").write_text("name,address,type\nair,40003,float32\n")
    assert run("import-map map.csv --base modicon --order ABCD --into site.toml") == 0
    device = load_site(site).devices["plc"]
    assert (device.url, device.timeout, [*device.tags]) == ("tcp://192.0.2.7:502", 3, ["air"])
    assert comments(site.read_text()) == comments(OWN)
    assert "loses 1 tags, such as load" in capsys.readouterr().err


def test_a_second_fit_into_one_folder_leaves_the_first_whole(run, tmp_path):
    assert run(f"{SOFT} --name nox --out both") == 0
    first = (tmp_path / "both/model.json").read_bytes()
    for _ in range(2):
        assert run("fit fusion export.csv --sensors exhaust --name heat --out both") == 0
    assert [*Engine(load_site(tmp_path / "both/site.toml")).assets] == ["nox", "heat"]
    assert (tmp_path / "both/model.json").read_bytes() == first


def test_a_site_file_that_is_not_sound_is_told_before_the_fit_and_left_alone(run, tmp_path, capsys):
    (site := tmp_path / "site.toml").write_text("[gateway\n")
    assert run(f"{SOFT} --name nox --into site.toml") == 2
    assert "site.toml: is not TOML" in capsys.readouterr().err
    assert site.read_text() == "[gateway\n"


def test_a_fit_never_writes_over_the_files_of_an_asset_that_was_renamed(run, tmp_path):
    site = tmp_path / "site.toml"
    assert run(f"{SOFT} --name nox --into site.toml") == 0
    first = (tmp_path / "nox/model.json").read_bytes()
    site.write_text(site.read_text().replace("[assets.nox", "[assets.old"))
    assert run(f"{SOFT} --inputs load --name nox --into site.toml") == 0
    files = {name: asset.model_file for name, asset in load_site(site).assets.items()}
    assert files == {"old": "nox/model.json", "nox": "nox_2/model.json"}
    assert (tmp_path / "nox/model.json").read_bytes() == first


def test_the_old_settling_time_stays_and_the_old_labs_range_hinders_no_fit(run, tmp_path):
    into = "--name nox --into site.toml"
    assert run(f"{SOFT} --range 0..200 --running load>1 --settle 20min {into}") == 0
    assert run(f"fit fusion export.csv --sensors exhaust --running load>2 {into}") == 0
    running = load_site(tmp_path / "site.toml").assets["nox"].running
    assert (running.above, running.settle) == (2, 1200)
