"""A deployment, a roll-back or a reload changes only what it names, and leaves nothing behind."""

import json

import numpy as np
import pytest

from edge_agent.common.errors import InputError
from hil.broker import free_port
from tests.support.deployments import FUSION, LAG, SWITCHING, Gateway, full_disk
from tests.support.system import ROOT

SOFT_MODEL = (ROOT / "tests/formats/v2/soft/model.json").read_bytes()
SOFT = {
    "estimator": "soft",
    "period": 60,
    "model_file": "soft.json",
    "tags": {"feed": "b"},
    "reference": {"tag": "lab", "max_delay": 3000},
}


@pytest.fixture
def gateway(tmp_path, own):
    return own(Gateway(tmp_path))


def two_modes(gateway, *names):
    """The gateway's model of `hx`, whose mode `fouled` reads far higher."""
    model = json.loads(gateway.model)
    by_mode = [key for key in model["arrays"] if not key.startswith("initial")]
    arrays = model["arrays"] | {key: model["arrays"][key] * 2 for key in by_mode}
    arrays["switching"] = [[0.99, 0.01], [0.01, 0.99]]
    arrays["offset"] = [[0 if name == "clean" else 30] for name in names]
    return json.dumps(model | {"modes": names, "arrays": arrays}).encode()


def test_other_assets_the_cycle_and_its_connections_go_on_untouched(gateway):
    gateway.run(5)
    before, cycle = dict(gateway.assets), gateway.live.cycle
    assert "deploy_applied" in gateway.deploy(assets={"tank": FUSION | {"period": 0.995}})
    assert [name for name in before if gateway.assets[name] is not before[name]] == ["tank"]
    assert gateway.live.cycle is cycle
    gateway.restart()
    assert gateway.live.cycle.status().period == 1


@pytest.mark.parametrize("how", ["deployment", "roll-back", "promotion", "reload", "restart"])
def test_the_result_that_stands_in_the_lab_register_counts_once(gateway, how):
    if how in ("roll-back", "promotion"):
        gateway.deploy(shadow=how == "promotion")
    gateway.run(5)
    gateway.run(5, lab=40.25)
    if how == "reload":
        gateway.edit("1e-4", "2e-4")
    else:
        gateway.deploy(roll_back=how == "roll-back", promote=how == "promotion")
    if how == "restart":
        gateway.restart()
    gateway.run(5, lab=40.25)
    gateway.run(5, lab=39.75)
    assert [event.value for event in gateway.events("lab_result")] == [40.25, 39.75]


def test_a_served_mode_keeps_its_code_and_one_with_no_code_is_refused(gateway):
    (gateway.folder / "modes.json").write_bytes(two_modes(gateway, "clean", "fouled"))
    served = f"""
[serve]
url = "tcp://127.0.0.1:{free_port()}"
registers."watch.mode" = {{ address = 0 }}
[assets.watch]
estimator = "switching"
period = 1
model_file = "modes.json"
[deploy]"""
    gateway.edit("[deploy]", served)

    def refit(*names):
        files = {"model.json": two_modes(gateway, *names)}
        return gateway.deploy(assets={"watch": SWITCHING}, files=files)

    def register():
        gateway.run(10)
        return gateway.running.registers.after(list(gateway.running.engine.latest.values()))

    clean = gateway.running.registers.codes["watch.mode"].index("clean").to_bytes(2)
    assert register() == clean
    assert "deploy_applied" in refit("fouled", "clean")
    assert register() == clean
    assert "'blocked' has no code" in refit("clean", "blocked")
    gateway.deploy(roll_back=True)
    (gateway.folder / "modes.json").write_bytes(two_modes(gateway, "fouled", "clean"))
    with pytest.raises(InputError, match="would change from 'clean' to 'fouled'"):
        gateway.reload()


@pytest.mark.parametrize("restart", [False, True])
def test_a_roll_back_restores_all_that_the_asset_had_learned(gateway, restart):
    gateway.run(30, lab=40.1)
    learned = gateway.assets["tank"].monitor.snapshot()
    gateway.deploy()
    gateway.run(30, lab=39.9)
    gateway.restart()
    gateway.deploy(roll_back=True)
    if restart:
        gateway.start()  # before any checkpoint
    np.testing.assert_equal(gateway.assets["tank"].monitor.snapshot(), learned)


@pytest.mark.parametrize(
    "keys", [FUSION, LAG, SWITCHING, SOFT], ids=["fusion", "own", "switching", "soft"]
)
def test_a_trial_is_passed_only_on_real_data(gateway, keys):
    models = {"model.json": gateway.model, "soft.json": SOFT_MODEL}
    files = {name: data for name, data in models.items() if name == keys.get("model_file")}
    assert "deploy_applied" in gateway.deploy(assets={"lag": keys}, files=files)
    assert gateway.run(21 * keys["period"], a=None, b=None, y=None, u=None) == ""
    assert "deploy_confirmed" in gateway.run(21 * keys["period"])


def test_an_asset_whose_plant_is_stopped_holds_up_no_other_trial_and_outlives_a_kill(gateway):
    standby = FUSION | {"running": {"tag": "permissive", "above": 0.5}}
    gateway.deploy(assets={"standby": standby})
    gateway.run(30, permissive=0)
    gateway.deploy()
    assert "tank came through" in gateway.run(20, permissive=0)
    gateway.start()
    assert gateway.receiver.status().assets.keys() == {"standby", "tank"}
    assert "standby came through" in gateway.run(21, permissive=1)


def test_a_confirmation_that_the_disk_did_not_take_is_written_later_and_only_then_told(gateway):
    gateway.deploy()
    with full_disk():
        news, problems = gateway.run(25), gateway.receiver.problems
    assert (news, "cannot be written" in problems[0]) == ("", True)
    gateway.receiver.retry()
    assert ("deploy_confirmed" in gateway.news(), gateway.receiver.problems) == (True, [])
    gateway.start()
    assert (list(gateway.receiver.status().assets), gateway.news()) == (["tank"], "")


def test_a_package_that_the_disk_does_not_take_is_refused_and_leaves_nothing(gateway):
    before = gateway.hash
    with full_disk():
        news = gateway.deploy()
    assert ("it cannot be stored" in news, gateway.hash) == (True, before)
    assert not list(gateway.folder.glob("state/deployed/*"))


def test_deployments_and_refusals_do_not_pile_up_files(tmp_path, own):
    gateway, counts = own(Gateway(tmp_path)), []
    for number in range(1, 9):
        files = {"model.json": gateway.model.replace(b"[[[4]]]", b"[[[%d]]]" % number)}
        assert "deploy_applied" in gateway.deploy(assets={"more": SWITCHING}, files=files)
        gateway.run(20)
        unfit = {"model.json": b'{"number": %d}' % number}
        assert "deploy_refused" in gateway.deploy(assets={"more": SWITCHING}, files=unfit)
        gateway.restart()
        counts.append(len(list(tmp_path.glob("state/**/*"))))
    assert counts[2:] == [counts[2]] * 6
