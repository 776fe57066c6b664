"""`plantwatch deploy` from the office, to real agents behind a real broker."""

import json
import resource
import subprocess

import pytest

from tests.support.agent import Tank, tank_site
from tests.support.releases import plantwatch_of
from tests.support.system import ROOT, plantwatch, until
from tools.commands.deploy import _stands_for

FIT = """
[assets.tank]
estimator = "fusion"
period = 0.05
process_variance = 0.001
sensors = { a = { variance = 0.02 }, b = { variance = 0.02 } }
"""
LAB = 'reference = { tag = "lab", variance = 0.01, max_delay = 60'
FITTED = 'fitted = { at = "2026-03-02T08:15:00Z", version = "0.3.0", scores.rmse = 0.07 }'


@pytest.fixture
def office(tmp_path, broker):
    plantwatch("deploy", "--new-key", key := tmp_path / "deploy.key")
    (tmp_path / "site.toml").write_text(FIT)

    def deploy(*arguments, status=0, key=key):
        return plantwatch("deploy", *arguments, "--mqtt", broker.url, "--key", key, status=status)

    return deploy


@pytest.fixture
def gateway(tmp_path, broker, own):
    port = own(Tank()).port

    def gateway(name, opts_in=True):
        (folder := tmp_path / name).mkdir()
        more = '[deploy]\nkey_file = "../deploy.key"' * opts_in
        site = tank_site(folder, port, broker.url, more=more)
        site.write_text(site.read_text().replace('id = "gw"', f'id = "{name}"'))
        return site

    return gateway


def test_a_fit_goes_to_many_gateways_outlives_a_restart_and_is_rolled_back(
    office, gateway, broker, start_agent, tmp_path
):
    heard = broker.subscribe()
    sites = [gateway("one"), gateway("away"), gateway("closed", opts_in=False)]
    text, (one, away, _) = sites[0].read_text(), map(start_agent, sites)
    until(lambda: len({each.topic for each in heard.heard if "status" in each.topic}) == 3)
    before = one.status()["setup_hash"]
    away.close()
    until(lambda: any(each["state"] == "lost" for each in heard.of("status")))

    said = office(tmp_path, "--to", "works/*", "--to", "works/typo", "--wait", 15, status=1)
    assert "works/one: tank deployed" in said
    assert "works/away: no answer yet" in said
    assert "works/closed: not sent: its site file has no [deploy]" in said
    assert "works/typo: not sent" in said
    assert "deployed on 1 of 4" in said
    after = one.status(lambda status: not status["deploy"]["on_trial"])["setup_hash"]
    assert after != before
    assert after[:12] in said
    start_agent(sites[1]).status(lambda status: status["deploy"]["assets"])

    one.close()
    one = start_agent(sites[0])
    assert one.status(lambda status: status["cycle"]["count"])["setup_hash"] == after
    until(lambda: one.output.count("connected to"))
    assert "deployed: tank" in plantwatch("status", sites[0])
    assert "rolled back on 1 of 1" in office("--roll-back", "--to", "works/one")
    one.status(lambda status: status["setup_hash"] == before)
    assert sites[0].read_text() == text  # the service can write to its state directory alone
    assert {each.name for each in sites[0].parent.iterdir()} == {"site.log", "site.toml", "state"}


def test_a_shadow_is_scored_through_a_restart_then_promoted_and_rolled_back(
    office, gateway, broker, start_agent, tmp_path
):
    heard, site = broker.subscribe(), gateway("one")
    site.write_text(
        site.read_text().replace("[deploy]", f"{LAB}, from_command = true }}\n[deploy]")
    )
    (tmp_path / "site.toml").write_text(f"{FIT}{LAB} }}\n{FITTED}")
    agent = start_agent(site)
    before = heard.status(lambda status: status["online"])["setup_hash"]

    def take_a_result(count):
        drawn = heard.more_summaries(3)["time"]
        command = {"command": "lab", "asset": "tank", "value": 20.05, "sampled_at": drawn}
        heard.client.publish("plantwatch/v1/works/one/command", json.dumps(command), qos=1)
        until(lambda: heard.more_summaries()["shadow"]["count"] == count)

    assert "running as a shadow on 1 of 1" in office(tmp_path, "--shadow", "--to", "works/one")
    take_a_result(1)
    assert agent.stop() == 0
    agent = start_agent(site)
    until(lambda: "connected to" in agent.output)
    take_a_result(2)
    assert agent.status()["setup_hash"] == before
    heard.status(
        lambda status: status["deploy"].get("shadows", {}).get("tank", {}).get("count") == 2
    )
    said = office("--promote", "--to", "works/one")
    assert "has had 2 lab results, too few" in said and "promoted on 1 of 1" in said
    status = agent.status(lambda status: status["setup_hash"] != before)
    assert status["assets"]["tank"]["fitted"]["scores"] == {"rmse": 0.07}
    assert "model of tank: fitted on 2026-03-02" in plantwatch("status", site)
    assert "rolled back on 1 of 1" in office("--roll-back", "--to", "works/one")
    agent.status(lambda status: status["setup_hash"] == before)
    assert not [event for event in heard.of("event") if "aside" in event["kind"]]


def test_a_gateway_of_release_0_2_takes_a_new_fit_and_keeps_it_through_its_upgrade(
    office, gateway, broker, start_agent, tmp_path
):
    heard, site = broker.subscribe(), gateway("old")
    (tmp_path / "site.toml").write_text(FIT.replace("0.05", '"0.05s"') + FITTED)
    agent = start_agent(site, command=plantwatch_of("0.2"))
    heard.status(lambda status: status["online"])
    assert "cannot run a shadow" in office(tmp_path, "--shadow", "--to", "works/old", status=1)
    said = office(tmp_path, "--to", "works/old")
    assert "goes without fitted" in said and "came through" in said
    released = agent.status(lambda status: not status["deploy"]["on_trial"])
    assert agent.stop() == 0
    agent = start_agent(site)
    upgraded = agent.status(lambda status: status["cycle"]["count"])
    assert upgraded["setup_hash"] == released["setup_hash"]
    assert upgraded["deploy"]["assets"] == released["deploy"]["assets"]
    assert "aside" not in agent.output
    heard.status(lambda status: status["online"] and status["deploy"].get("features"))
    rolling_back = [*plantwatch_of("0.2"), "deploy", "--roll-back", "--to", "works/old"]
    flags = ["--mqtt", broker.url, "--key", tmp_path / "deploy.key"]
    subprocess.run([*rolling_back, *flags], check=True, capture_output=True)
    agent.status(lambda status: not status["deploy"]["assets"])


def test_a_wrong_key_and_a_model_that_fails_are_reported_with_exit_status_1(
    office, gateway, broker, start_agent, tmp_path
):
    heard, agent = broker.subscribe(), start_agent(gateway("one"))
    before = heard.status(lambda status: status["online"])["setup_hash"]
    (keys := tmp_path / "keys/works").mkdir(parents=True)
    plantwatch("deploy", "--new-key", keys / "one.key")
    said = office(tmp_path, "--to", "works/one", key=keys.parent, status=1)
    assert "not made with this gateway's key" in said
    (tmp_path / "site.toml").write_text(FIT.replace("0.02 }", "0.02, range = [0, 1] }"))
    assert "undone: tank rejects every reading" in office(tmp_path, "--to", "works/one", status=1)
    agent.status(lambda status: status["setup_hash"] == before and not status["alarms"])
    assert sorted(heard.more_summaries()["sensors"]) == ["a", "b", "c"]


def test_a_package_that_a_full_disk_refused_does_not_come_back_after_a_crash(
    office, gateway, broker, start_agent, tmp_path
):
    heard, site = broker.subscribe(), gateway("one")
    site.write_text(site.read_text().replace("[mqtt]", "checkpoint_period = 0.1\n[mqtt]"))
    agent = start_agent(site)
    heard.more_summaries()
    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    agent.status(lambda status: "checkpoint" in str(status["problems"]))
    assert "cannot be stored" in office(tmp_path, "--to", "works/one", status=1)
    agent.close()
    start_agent(site)
    until(lambda: heard.of("status")[-1]["online"] and not heard.of("status")[-1]["problems"])
    assert "nothing to roll back" in office("--roll-back", "--to", "works/one", status=1)


def test_mistakes_in_the_office_are_refused_before_anything_is_sent(office, tmp_path):
    assert "exists" in plantwatch("deploy", "--new-key", tmp_path / "deploy.key", status=2)
    assert "write SITE/GATEWAY" in office(tmp_path, "--to", "works", status=2)
    assert "did you mean 'tank'" in office(tmp_path, "--to", "a/b", "--asset", "tanks", status=2)
    exchanger = ROOT / "hil/scenarios/heat_exchanger/site.toml"
    assert "cannot carry control" in office(exchanger, "--to", "a/b", status=2)


def test_the_scores_of_every_instance_are_shown_when_their_table_is_promoted():
    shadows = ["pump_P1", "pump_P2", "pump", "fan.1"]
    assert [name for name in shadows if _stands_for("pump_{instance}", name)] == shadows[:2]
    assert [name for name in shadows if _stands_for("pump", name)] == ["pump"]
