"""What a gateway does with a package, with no broker in between."""

import itertools
import os
import random
import re
import shutil
import signal
import time
import tomllib

import pytest

from edge_agent.common.errors import InputError
from edge_agent.deploy import package as packaging
from edge_agent.deploy.package import unseal
from edge_agent.prepared import prepare
from tests.support.deployments import FUSION, KEY, LAG, SWITCHING, Gateway
from tests.support.system import ROOT


@pytest.fixture
def gateway(tmp_path, own):
    return own(Gateway(tmp_path))


def test_an_asset_is_replaced_and_keeps_the_sites_labels_and_its_leave_for_commands(gateway):
    assert "deploy_applied" in gateway.deploy()
    tank = gateway.running.site.assets["tank"]
    assert (tank.process_variance, tank.unit, tank.reference.from_command) == (0.5, "m", True)
    assert gateway.run(19) == ""
    assert "deploy_confirmed" in gateway.run(1)


def test_the_hash_is_that_of_a_site_file_with_the_asset_written_in(gateway, tmp_path):
    before, model = gateway.hash, gateway.model.replace(b"[[[4]]]", b"[[[3]]]")
    gateway.deploy(assets={"more": SWITCHING}, files={"model.json": model})
    (tmp_path / "better.json").write_bytes(model)
    table = '[assets.more]\nestimator = "switching"\nperiod = 1\nmodel_file = "better.json"'
    (office := tmp_path / "office.toml").write_text(f"{gateway.site.read_text()}\n# new\n{table}")
    assert before != gateway.hash == prepare(office).engine.setup_hash


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"key": bytes(32)}, "not made with this gateway's key"),
        ({"gateway": "other"}, "for another gateway"),
        ({"site": "other"}, "for another gateway"),
        ({"setup_hash": "0" * 64}, "have changed since"),
        ({"expires_at": 1e9}, "has expired"),
        ({"expires_at": float("nan")}, "has expired"),
        ({"made_at": 9e9, "expires_at": 9.1e9}, "expiry cannot be judged"),
        ({"assets": {}}, "holds no asset"),
        ({"roll_back": True}, "nothing to roll back to"),
        ({"assets": {"a/b": FUSION}}, "part of an MQTT topic"),
        ({"assets": {"tank": FUSION | {"period": 0.5}}}, "under the site's cycle"),
        ({"assets": {"tank": FUSION | {"sensors": {"z": {"variance": 1}}}}}, "'z' is not a tag"),
        ({"assets": {"new": FUSION | {"from_command": ["relearn"]}}}, "only the site file"),
        (
            {
                "assets": {
                    "new": FUSION | {"reference": {"tag": "l", "variance": 1, "from_command": True}}
                }
            },
            "only the site file can allow",
        ),
        ({"assets": {"new": SWITCHING | {"control": {}}}}, "cannot carry control"),
        ({"assets": {"hx": FUSION}}, "takes part in writing"),
        ({"assets": {"new": SWITCHING}}, "'model.json' is not in the package"),
        ({"assets": {"new": SWITCHING}, "files": {"model.json": b"{}"}}, "'model.json': it is not"),
        ({"assets": {"new": SWITCHING}, "files": {"model.json": b"print()"}}, "not the model data"),
        ({"files": {"lag_model.py": b"{}"}}, "not the model data"),
        ({"assets": {"lag": LAG | {"options": {"input_tag": "y"}}}}, "only numbers"),
    ],
)
def test_a_package_that_may_not_be_applied_is_refused_and_changes_nothing(gateway, changes, why):
    before = gateway.hash
    assert why in (news := gateway.deploy(**changes))
    assert news.startswith("deploy_refused")
    gateway.start()
    assert (gateway.hash, gateway.receiver.problems) == (before, [])


@pytest.mark.parametrize("name", ["lag", "tank", "new"])
@pytest.mark.parametrize(
    "family", [{}, {"estimator": "dbn"}, {"estimator": "neural", "filter": "ekf"}]
)
def test_no_family_loads_a_module_that_a_package_names(gateway, name, family):
    (gateway.folder / "unasked.py").write_text("open(__file__ + '.ran', 'w')")
    assert "names code" in gateway.deploy(assets={name: LAG | family | {"model": "unasked:f"}})
    assert not (gateway.folder / "unasked.py.ran").exists()


def test_model_is_the_only_key_by_which_any_family_loads_code():
    """If this fails, the rules for packages must learn of the new key."""
    source = "".join(path.read_text() for path in (ROOT / "edge_agent/site/families").glob("*.py"))
    assert set(re.findall(r"load_(?:callable|assumed_model)\(\s*([\w.]+)", source)) == {
        "self.model"
    }


def test_an_estimate_that_reaches_a_controller_cannot_be_deployed(gateway):
    text = gateway.site.read_text().replace('setpoint = "sp"', 'setpoint = "wanted"')
    gateway.site.write_text(f'{text}\n[computed]\nwanted = "2 * tank.value"')
    gateway.reload()
    assert "takes part in writing" in gateway.deploy()


def test_any_change_to_a_package_on_its_way_is_noticed(gateway):
    payload = gateway.sealed()
    for at in range(len(payload)):
        changed = payload[:at] + bytes([payload[at] ^ 1]) + payload[at + 1 :]
        assert gateway.give(changed).startswith("deploy_refused")
        assert gateway.give(payload[:at]).startswith("deploy_refused")
    assert not (gateway.folder / "state/deployed").exists()
    assert "was retained" in gateway.give(payload, retained=True)
    assert "deploy_applied" in gateway.give(payload)


def test_a_package_works_once_even_when_the_site_is_again_as_it_was(gateway):
    before, payload = gateway.hash, gateway.sealed()
    gateway.give(payload)
    assert "deploy_undone" in gateway.deploy(roll_back=True)
    gateway.restart()
    assert gateway.hash == before
    assert "received before" in gateway.give(payload)


def test_one_that_is_too_large_packed_or_unpacked_is_refused(gateway, monkeypatch):
    noise, zeros = random.Random(0).randbytes(5 * 2**20), bytes(17 * 2**20)
    with pytest.raises(ValueError, match="over the limit"):
        gateway.sealed(files={"model.json": zeros})
    with monkeypatch.context() as lax:
        lax.setattr(packaging, "MOST_BYTES", 2**30)
        lax.setattr(packaging, "MOST_UNPACKED_BYTES", 2**30)
        large, swelling = (gateway.sealed(files={"model.json": each}) for each in (noise, zeros))
    assert "is over 4 MiB" in gateway.give(large)
    assert "unpacks to over 16 MiB" in gateway.give(swelling)


@pytest.mark.parametrize(
    ("assets", "why"),
    [
        ({"lag": LAG | {"options": {"fails_above": 1}}}, "ZeroDivisionError"),
        ({"lag": LAG | {"options": {"diverges_above": 1}}}, "lag failed"),
        ({"tank": FUSION | {"sensors": {"a": {"variance": 1, "range": [0, 1]}}}}, "rejects every"),
    ],
)
def test_one_that_fails_on_trial_is_undone_with_what_the_old_one_had_learned(gateway, assets, why):
    gateway.run(30)
    (name,) = assets
    before, learned = gateway.hash, gateway.running.engine.assets[name].monitor.snapshot()
    gateway.deploy(assets=assets)
    news = next(filter(None, (gateway.run(1) for _ in range(20))))
    assert news.startswith("deploy_undone")
    assert why in news
    again = gateway.running.engine.assets[name].monitor.snapshot()
    assert (gateway.hash, str(again)) == (before, str(learned))


def test_one_that_is_too_slow_for_the_cycle_is_undone(gateway, monkeypatch):
    gateway.deploy()
    monkeypatch.setattr(time, "thread_time", itertools.count(step=2.0).__next__)
    assert "takes longer than the cycle" in gateway.run(20)


def test_a_trial_outlives_a_stop_but_not_a_crash(gateway):
    before = gateway.hash
    gateway.deploy()
    gateway.restart()
    assert (gateway.hash != before, gateway.receiver.status().on_trial) == (True, True)
    gateway.start()
    assert (gateway.hash, "was killed" in gateway.news()) == (before, True)


def test_a_roll_back_goes_one_deployment_back_and_a_failed_one_does_not_count(gateway):
    gateway.deploy()
    first = gateway.hash
    gateway.deploy(assets={"tank": FUSION | {"process_variance": 0.7}})
    gateway.run(20)
    gateway.deploy(assets={"lag": LAG | {"options": {"fails_above": 1}}})
    assert "deploy_undone" in gateway.run(1)
    gateway.restart()
    gateway.deploy(roll_back=True)
    assert gateway.hash == first
    assert "nothing to roll back to" in gateway.deploy(roll_back=True)


def test_the_site_file_wins_once_its_own_model_for_the_asset_is_edited(gateway):
    gateway.deploy()
    gateway.run(20)
    gateway.edit('unit = "m"', 'unit = "cm"')
    gateway.edit("address = 31", "address = 32")
    tank = gateway.running.site.assets["tank"]
    assert (tank.process_variance, tank.unit, gateway.news()) == (0.5, "cm", "")
    gateway.edit("1e-4", "2e-4")
    assert "deploy_dropped" in gateway.news()
    gateway.edit("2e-4", "1e-4")
    assert gateway.running.site.assets["tank"].process_variance == 1e-4


@pytest.mark.parametrize("damage", ["tag", "file", "record"])
def test_what_no_longer_fits_stands_aside_and_is_a_problem(gateway, damage):
    gateway.edit("b = { address = 31 }", "b = { address = 31 }\nspare = { address = 33 }")
    keys = SWITCHING | {"tags": {"y": "spare"}}
    gateway.deploy(assets={"more": keys}, files={"model.json": gateway.model})
    assert "deploy_confirmed" in gateway.run(20, spare=40.0)
    if damage == "tag":
        gateway.edit("spare =", "renamed =")
    for path in (gateway.folder / "state/deployed").iterdir():
        if damage == ("record" if path.name == "record.json" else "file"):
            path.write_bytes(b"{")
    gateway.restart()
    assert "more" not in gateway.running.engine.assets
    assert re.search("stands aside|the site file's own are running", gateway.receiver.problems[0])
    assert "deploy_applied" in gateway.deploy()
    assert gateway.receiver.problems == []


def test_a_package_does_not_put_to_work_a_model_file_that_was_edited_and_not_reloaded(gateway):
    (gateway.folder / "model.json").write_bytes(gateway.model.replace(b"[[[4]]]", b"[[[3]]]"))
    assert "not yet reloaded" in gateway.deploy()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_at_any_write_to_the_disk_leaves_the_old_site_or_the_new_one(tmp_path):
    def deploy_until(gateway, syncs):
        left, real = iter(range(syncs)), os.fsync
        os.fsync = lambda fd: (
            os.kill(os.getpid(), signal.SIGKILL) if next(left, None) is None else real(fd)
        )
        upgrade(gateway)

    def upgrade(gateway):
        model = gateway.model.replace(b"[[[4]]]", b"[[[3]]]")
        gateway.deploy(assets={"tank": FUSION, "more": SWITCHING}, files={"model.json": model})
        gateway.run(20)

    old = (whole := Gateway(tmp_path)).hash
    upgrade(whole)
    whole.close()
    found = []
    for syncs in range(99):
        shutil.rmtree(tmp_path / "state", ignore_errors=True)
        gateway = Gateway(tmp_path)
        if not (child := os.fork()):
            try:
                deploy_until(gateway, syncs)
            finally:
                os._exit(0)
        killed = os.waitpid(child, 0)[1]
        gateway.start()
        assert gateway.receiver.problems == []
        found.append({old: "old", whole.hash: "new"}[gateway.hash])
        gateway.close()
        if not killed:
            break
    assert found == ["old"] * found.count("old") + ["new"] * found.count("new")
    assert (found.count("old") >= 8, found[-1]) == (True, "new")


def test_a_site_with_a_bad_key_file_is_refused_without_quoting_it(gateway):
    (gateway.folder / "deploy.key").write_text("hunter2")
    with pytest.raises(InputError, match=r"deploy\.key_file.*64 hexadecimal") as refusal:
        gateway.reload()
    assert "hunter2" not in str(refusal.value)


def test_the_first_formats_of_a_package_and_of_the_record_are_read(gateway):
    samples = ROOT / "tests/formats/v2"
    assert unseal((samples / "deploy.package").read_bytes(), KEY).assets == {"tank": FUSION}
    shutil.copytree(samples / "deployed", gateway.folder / "state/deployed")
    gateway.start()
    assert gateway.receiver.status().assets.keys() == {"tank", "more"}


@pytest.mark.parametrize("plant", ["evaporator", "motor_pump", "polymer_feed", "rwgs", "utsg"])
def test_an_asset_of_every_family_arrives_as_it_was_sent(plant, gateway, tmp_path):
    gateway.folder = shutil.copytree(ROOT / "hil/scenarios" / plant, tmp_path / plant)
    gateway.site = gateway.folder / "site.toml"
    text = gateway.site.read_text()
    gateway.site.write_text(f'{text}\n[deploy]\nkey_file = "../deploy.key"')
    gateway.start()
    before, site = gateway.hash, gateway.running.site
    names = {name for each in site.assets.values() for name in each.model_files()}
    news = gateway.deploy(
        site=site.gateway.site,
        gateway=site.gateway.id,
        assets=tomllib.loads(text)["assets"],
        files={name: (gateway.folder / name).read_bytes() for name in names},
    )
    assert (news.partition(":")[0], gateway.hash) == ("deploy_applied", before), news
