"""The agent as its own process, between a real Modbus server and a real mosquitto."""

import hashlib
import json
import os
import random
import re
import resource
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.agent import Tank, tank_site
from tests.support.system import plantwatch, program, until

LAB = 'reference = { tag = "lab", variance = 1e-4, max_delay = 60, from_command = true }'


@pytest.fixture
def tank(own):
    return own(Tank())


@pytest.fixture
def site(tmp_path, tank, broker):
    return lambda **keys: tank_site(tmp_path, tank.port, broker.url, **keys)


@pytest.fixture
def heard(broker):
    return broker.subscribe()


@pytest.mark.parametrize("keys", ["", 'encoding = "json"\nprotocol = "3.1.1"'])
def test_summaries_events_and_status_arrive_and_sigterm_ends_it_cleanly(
    site, tank, broker, heard, start_agent, keys
):
    agent = start_agent(path := site(mqtt=keys))
    summary = heard.more_summaries(10)
    assert set(summary["values"]["value"]) == {"last", "sd", "min", "max", "mean"}
    assert summary["values"]["value"]["last"] == pytest.approx(20, abs=0.2)
    assert summary["time"] == pytest.approx(time.time(), abs=30)
    tank.offsets["b"] = 5
    alarm = heard.event("alarm")
    assert (alarm["asset"], alarm["source"], alarm["reason"]) == ("tank", "b", "shift")
    assert agent.stop() == 0
    last = heard.status(lambda status: status["state"] == "stopped")
    assert last["site_hash"] == hashlib.sha256(path.read_bytes()).hexdigest()
    assert heard.numbers() == list(range(1, last["outbox"]["seq"] + 1))
    topics = {each.topic.removeprefix("plantwatch/v1/works/gw/") for each in heard.heard}
    assert topics == {"status", "summary/tank", "event"}
    assert {(each.qos, each.payload[:1] == b"{") for each in heard.heard} == {(1, bool(keys))}
    assert broker.subscribe().status(bool) == last


def test_a_killed_agent_leaves_its_will(site, broker, heard, start_agent):
    agent = start_agent(site())
    heard.status(lambda status: status["online"])
    agent.close()
    heard.status(lambda status: status["state"] == "lost")
    assert broker.subscribe().status(bool)["online"] is False


def test_mosquitto_sub_shows_the_json(site, broker, start_agent):
    start_agent(site(mqtt='encoding = "json"'))
    where = ["-h", "127.0.0.1", "-p", str(broker.port), "-t", "plantwatch/v1/+/+/summary/#"]
    shown = subprocess.check_output([program("mosquitto_sub"), *where, "-C", "1", "-W", "30"])
    assert json.loads(shown)["asset"] == "tank"


def test_a_restart_sends_nothing_twice_and_keeps_a_standing_alarm(site, tank, heard, start_agent):
    agent = start_agent(path := site())
    heard.more_summaries(10)
    tank.offsets["c"] = -5
    heard.event("alarm")
    agent.stop()
    heard.status(lambda status: status["state"] == "stopped")
    start_agent(path)
    assert [alarm["source"] for alarm in heard.more_summaries()["alarms"]] == ["c"]
    assert len(heard.of("event")) == 1
    numbers = heard.numbers()
    assert numbers == list(range(1, len(numbers) + 1))


def test_50_kills_and_broker_outages_lose_nothing_and_leave_no_gap(
    site, broker, heard, start_agent
):
    rng, path, made = random.Random(4), site(period=0.02), {}
    for _ in range(50):
        agent = start_agent(path)
        agent.says("is running")
        time.sleep(rng.uniform(0.0, 0.25))
        if rng.random() < 0.5:
            broker.start() if broker.server.process.poll() is not None else broker.stop()
        time.sleep(rng.uniform(0.0, 0.15))
        agent.close()
        # From a copy, so that the next agent is the one that has to recover the journal.
        for file in agent.state.glob("outbox.sqlite*"):
            (path.parent / file.name).write_bytes(file.read_bytes())
        with closing(sqlite3.connect(path.parent / "outbox.sqlite")) as db:
            made |= dict(db.execute("SELECT seq, payload FROM messages"))
    if broker.server.process.poll() is not None:
        broker.start()
    start_agent(path)
    assert heard.has_all_up_to(max(made) + 10)
    assert set(made.values()) <= {each.payload for each in heard.heard}
    messages = heard.of("summary", "event")
    assert len({each["stream"] for each in messages}) == 1
    assert len({(each["seq"], each["time"]) for each in messages}) == len(
        {m["seq"] for m in messages}
    )
    assert len(made) > 100


def test_with_the_uplink_down_it_goes_on_within_its_bound_and_says_what_it_dropped(
    site, tank, broker, heard, start_agent
):
    broker.stop()
    agent = start_agent(site(mqtt="outbox_mib = 0.01"))
    agent.status(lambda status: status["outbox"]["seq"] > 10)
    tank.offsets["a"] = 5
    down = agent.status(lambda status: status["outbox"]["dropped"] > 40 and status["alarms"])
    assert down["outbox"]["bytes"] <= 0.01 * 2**20
    broker.start()
    assert heard.event("alarm")["source"] == "a"
    told = heard.event("outbox_dropped")
    lost = set(range(1, told["seq"])) - set(heard.numbers())
    assert 40 < len(lost) <= int(told["detail"].split()[0])


def test_a_plc_that_is_power_cycled_is_found_again_and_no_old_value_is_used(
    site, tank, own, heard, start_agent
):
    start_agent(site())
    before = heard.more_summaries(10)
    tank.close()
    assert "refused" in heard.event("device_down")["detail"]
    during = heard.more_summaries(20)
    assert {(s["used"], s["quality"]) for s in during["sensors"].values()} == {(0, "no_reply")}
    assert during["values"]["value"]["sd"] > 1.5 * before["values"]["value"]["sd"]
    own(Tank(tank.port))
    heard.event("device_up")
    until(lambda: heard.more_summaries(1)["sensors"]["a"]["used"])


def test_sighup_takes_a_good_site_file_and_keeps_running_on_a_bad_one(site, heard, start_agent):
    agent = start_agent(path := site())
    old = heard.status(bool)["site_hash"]
    path.write_text(path.read_text().replace("process_variance", "proces_variance"))
    agent.process.send_signal(signal.SIGHUP)
    assert "did you mean 'process_variance'" in heard.event("reload_refused")["detail"]
    assert heard.status(lambda status: status["problems"])["site_hash"] == old
    heard.more_summaries(20)
    second = '[assets.two]\nestimator = "fusion"\nperiod = 0.05\nprocess_variance = 1\n'
    site(more=second + "sensors = { a = { variance = 1 } }")
    agent.process.send_signal(signal.SIGHUP)
    reloaded = heard.event("reloaded")
    heard.status(lambda status: status["site_hash"] != old and not status["problems"])
    heard.more_summaries(6)
    after = [each for each in heard.of("summary") if each["seq"] > reloaded["seq"]]
    assert {each["asset"] for each in after} == {"tank", "two"}
    first = next(each for each in after if each["asset"] == "tank")
    assert first["values"]["value"]["sd"] < 0.057  # which is as far as a fresh start gets in a step


def test_two_agents_cannot_share_a_state_directory(site, start_agent):
    start_agent(path := site()).status()
    assert "another agent is using this state directory" in plantwatch("run", path, status=2)


def test_corrupt_state_is_set_aside_and_reported_and_the_agent_starts(site, heard, start_agent):
    (state := (path := site()).parent / "state").mkdir()
    for name in ("outbox.sqlite", "checkpoint.msgpack"):
        (state / name).write_bytes(b"rubbish" * 999)
    start_agent(path)
    heard.event("outbox_set_aside")
    heard.event("checkpoint_set_aside")
    assert heard.more_summaries()["values"]
    assert len(list(state.glob("*.aside-1"))) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_when_the_disk_takes_no_more_it_says_so_goes_on_from_memory_and_recovers(
    site, heard, start_agent
):
    agent = start_agent(site(gateway="checkpoint_period = 0.5"))
    on_disk = heard.more_summaries()["stream"]
    most = resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (1, most[1]))
    heard.event("storage_failed")
    problems = heard.status(lambda status: len(status["problems"]) == 2)["problems"]
    assert [re.search("outbox|checkpoint", each)[0] for each in problems] == [
        "outbox",
        "checkpoint",
    ]
    assert heard.more_summaries()["stream"] != on_disk
    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, most)
    heard.status(lambda status: not status["problems"])
    assert heard.more_summaries()["stream"] == on_disk
    messages = heard.of("summary", "event")
    for stream in {each["stream"] for each in messages}:
        numbers = [each["seq"] for each in messages if each["stream"] == stream]
        assert numbers == list(range(1, len(numbers) + 1))


def test_a_lab_result_by_command_is_used_and_anything_else_is_refused(site, heard, start_agent):
    path = site(more=LAB)
    path.write_text(path.read_text().replace("variance = 0.01", "variance = 0.01, bias_sd = 2"))
    start_agent(path)
    drawn = heard.more_summaries(10)["time"]
    good = {"command": "lab", "asset": "tank", "value": 21.0, "sampled_at": drawn}
    bad = [good | {"asset": "x"}, good | {"command": "write"}, good | {"pad": "x" * 5000}, [], good]
    for command in (good, *bad):
        heard.client.publish("plantwatch/v1/works/gw/command", json.dumps(command), qos=1)

    def answers():
        return [each["kind"] for each in heard.of("event") if each["kind"] != "lab_result"]

    until(lambda: len(answers()) == 6)
    assert answers() == ["command_accepted", *["command_refused"] * 5]
    assert heard.event("lab_result")["reason"] == "used"
    assert heard.more_summaries()["values"]["value"]["last"] == pytest.approx(21, abs=0.2)


def test_commands_are_not_listened_to_unless_the_site_allows_them(site, heard, start_agent):
    start_agent(site())
    command = {
        "command": "lab",
        "asset": "tank",
        "value": 1,
        "sampled_at": heard.more_summaries()["time"],
    }
    heard.client.publish("plantwatch/v1/works/gw/command", json.dumps(command), qos=1)
    heard.more_summaries(20)
    assert heard.of("event") == []


def test_systemd_hears_ready_the_watchdog_and_stopping(site, start_agent):
    name = f"plantwatch-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(30)
        agent = start_agent(site(), env=os.environ | {"NOTIFY_SOCKET": f"@{name}"})
        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        agent.process.terminate()
        assert b"STOPPING=1" in (systemd.recv(99) for _ in range(20))


def test_the_status_command_tells_a_healthy_agent_from_a_troubled_and_an_absent_one(
    site, tank, start_agent
):
    path = site()
    assert "no agent is running" in plantwatch("status", path, status=1)
    agent = start_agent(path)
    agent.status(lambda status: status["cycle"]["count"] > 3)
    assert "device plc: up" in plantwatch("status", path)
    tank.close()
    agent.status(lambda status: not status["devices"]["plc"]["up"])
    assert "device plc: DOWN" in plantwatch("status", path, status=1)


def test_run_loads_nothing_but_the_agent(site, heard, start_agent):
    agent = start_agent(site(), command=[sys.executable, "-X", "importtime", "-P", "-m", "tools"])
    heard.more_summaries()
    imported = set(re.findall(r"\| +([\w.]+)$", agent.output, re.MULTILINE))
    assert "edge_agent.agent" in imported
    assert not {name.split(".")[0] for name in imported} & {"scipy", "simulators", "hil", "rich"}
    assert {name for name in imported if name.startswith("tools.")} <= {
        "tools.cli",
        "tools.commands",
        "tools.commands.run",
        "tools.common",
        "tools.common.flags",
        "tools.common.terminal",
    }
    assert "scipy" not in Path(f"/proc/{agent.process.pid}/maps").read_text().replace(
        "scipy_openblas", ""
    )
