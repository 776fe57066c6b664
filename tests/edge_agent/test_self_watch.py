"""Whatever stops or degrades the agent shows, with its cause, in `problems`, in the log and in the
exit status of `status`; and no longer once it is mended.
"""

import os
import random
import signal
import socket
from contextlib import suppress

import pytest

from tests.support.agent import Tank, tank_site
from tests.support.fussy_broker import NOT_AUTHORIZED, TAKE, FussyBroker
from tests.support.system import ROOT, plantwatch, until

STALLING = (
    (ROOT / "tests/support/lag_model.py").read_text()
    + """
import os, time

class Stalling(Lag):
    def predict(self, inputs, steps):
        while os.path.exists(__file__ + ".stall"):
            time.sleep(0.05)
        return super().predict(inputs, steps)
"""
)
SECOND_ASSET = """
[assets.own]
model = "stalling:Stalling"
period = 0.25
options = { input_tag = "c" }
"""


def faults(folder, broker, reload):
    """Each takes whether it is to stand, and is keyed by the words that must name it."""
    site, checkpoint = folder / "site.toml", folder / "state/checkpoint.msgpack"
    sound = site.read_text()

    def refuse(on, code):
        broker.refusal = code * on
        broker.cut()

    def deny(on):
        broker.rule = lambda topic, *_: NOT_AUTHORIZED if on and topic == "summary/tank" else TAKE

    def edit(on):
        site.write_text(sound + "nonsense = 1" * on)
        reload()

    def block_checkpoint(on):
        while on and not checkpoint.is_dir():  # the agent may replace it in between
            checkpoint.unlink(missing_ok=True)
            with suppress(FileExistsError):
                checkpoint.mkdir()
        if not on:
            checkpoint.rmdir()

    def stall(on):
        flag = folder / "stalling.py.stall"
        (flag.touch if on else flag.unlink)()

    return {
        "(client identifier not valid); set client_id": lambda on: refuse(on, 0x85),
        "the outbox is full": lambda on: refuse(on, 0x88),
        "denies plantwatch/v1/works/gw/summary/tank": deny,
        "unknown key 'nonsense'": edit,
        "the checkpoint cannot be written": block_checkpoint,
        "the cycle has been stuck": stall,
    }


@pytest.mark.parametrize("seed", range(2))
def test_each_fault_in_any_order_is_named_while_it_stands(seed, own, start_agent, tmp_path):
    rng, broker = random.Random(seed), own(FussyBroker())
    (tmp_path / "stalling.py").write_text(STALLING)
    keys, often = 'encoding = "json"\nkeepalive = 2\noutbox_mib = 0.02', "checkpoint_period = 0.5"
    site = tank_site(tmp_path, own(Tank()).port, broker.url, keys, SECOND_ASSET, often, 0.25)
    (readable := tmp_path / "copy.toml").write_text(site.read_text())
    agent = start_agent(site)

    def reload():
        agent.process.send_signal(signal.SIGHUP)

    def well():
        agent.status(lambda status: status["cycle"]["count"] > 2 and not status["problems"])

    causes = list(faults(tmp_path, broker, reload).items())
    for words, fault in rng.sample(causes, len(causes)):
        well()
        said = len(agent.output)
        fault(True)
        agent.status(lambda status, words=words: words in " ".join(status["problems"]))
        until(lambda words=words, said=said: words in agent.output[said:])
        assert words in plantwatch("status", readable, status=1)
        fault(False)
        if rng.random() < 0.4:
            reload()
    well()


def test_status_tells_of_a_frozen_agent(broker, own, start_agent, tmp_path):
    agent = start_agent(site := tank_site(tmp_path, own(Tank()).port, broker.url))
    agent.status()
    agent.process.send_signal(signal.SIGSTOP)
    assert "frozen" in plantwatch("status", site, status=1)


@pytest.mark.parametrize("plc_is_late", [False, True])
def test_a_release_that_fails_in_its_first_cycle_never_says_that_it_is_ready(
    broker, own, start_agent, tmp_path, plc_is_late
):
    (tmp_path / "stalling.py").write_text(
        STALLING.replace('while os.path.exists(__file__ + ".stall"):', "if os._exit(9):")
    )
    tank, slower = own(Tank()), SECOND_ASSET.replace("0.25", "1")
    site = tank_site(tmp_path, tank.port, broker.url, more=slower)
    if plc_is_late:
        tank.close()
    name = f"plantwatch-test-ready-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.setblocking(False)
        environment = os.environ | {"NOTIFY_SOCKET": f"@{name}"}
        agent = start_agent(site, env=environment)
        if plc_is_late:  # so that the quicker asset has values before the slower is due again
            agent.status(lambda status: status["cycle"]["count"] > 0)
            own(Tank(tank.port))
        assert agent.process.wait(60) == 9
        with pytest.raises(BlockingIOError):
            systemd.recv(99)
