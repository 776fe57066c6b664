"""Whatever the broker and the agent go through: no message blocks the ones behind it, and nothing
is acknowledged, by either side, that is not kept.
"""

import random
import signal
import time

import pytest

from tests.support.agent import Tank, tank_site
from tests.support.fussy_broker import BAD_PAYLOAD, HANG_UP, NOT_AUTHORIZED, TAKE, FussyBroker
from tests.support.system import until

LAB = 'reference = { tag = "lab", variance = 0.02, max_delay = 60, from_command = true }'
UNAVAILABLE = {"5": 0x88, "3.1.1": 3}


class Story:
    def __init__(self, seed, broker, start):
        self.rng, self.broker, self._start = random.Random(seed), broker, start
        self.poison, self.denied, self.commands = {}, None, 0
        broker.rule = self._rule
        self.agent = start()

    def _rule(self, topic, message, size):
        if topic == self.denied:
            return NOT_AUTHORIZED
        return self.poison.get(message.get("seq"), TAKE) if topic != "event" else TAKE

    def made(self):
        return self.agent.status()["outbox"]["seq"]

    def run_on(self):
        wanted = self.made() + 3
        self.agent.status(lambda status: status["outbox"]["seq"] >= wanted)

    def command(self):
        self.commands += 1
        lab = {"command": "lab", "asset": "tank", "value": 20, "sampled_at": time.time()}
        self.broker.command("plantwatch/v1/works/gw/command", lab)

    def poison_some(self):
        first, verdict = self.made() + 15, self.rng.choice([BAD_PAYLOAD, HANG_UP])
        self.poison |= dict.fromkeys(range(first, first + self.rng.randint(1, 2)), verdict)

    def deny_for_a_while(self):
        self.denied = self.rng.choice(["event", "summary/tank"])
        self.run_on()
        self.denied = None

    def cut(self):
        self.command()
        self.broker.cut()

    def reload(self):
        self.command()
        self.agent.process.send_signal(signal.SIGHUP)

    def kill(self):
        self.command()
        self.agent.close()
        self.agent = self._start()

    def stop_as_the_broker_comes_back(self, refusal):
        self.broker.refusal = refusal
        self.broker.cut()
        self.agent.status(lambda status: "refused" in str(status["problems"]))
        self.command()
        self.broker.refusal = 0
        assert self.agent.stop() == 0
        self.agent = self._start()


@pytest.mark.parametrize(("seed", "protocol"), [(0, "5"), (1, "3.1.1"), (2, "5")])
def test_all_that_the_broker_can_take_arrives_and_every_command_is_answered(
    seed, protocol, own, start_agent, tmp_path
):
    broker, keys = own(FussyBroker()), f'encoding = "json"\nkeepalive = 2\nprotocol = "{protocol}"'
    site = tank_site(tmp_path, own(Tank()).port, broker.url, keys, LAB, period=0.2)
    story = Story(seed, broker, lambda: start_agent(site))
    acts = [story.poison_some, story.deny_for_a_while, story.cut, story.reload, story.kill]
    acts.append(lambda: story.stop_as_the_broker_comes_back(UNAVAILABLE[protocol]))
    for act in story.rng.sample(acts, len(acts)) + story.rng.sample(acts[:4], 2):
        story.run_on()
        act()

    def answers():
        return {each["seq"] for each in broker.of("event") if each["kind"].startswith("command")}

    until(lambda: not broker.unacknowledged, 120)
    owed = set(range(1, max(story.made(), *story.poison) + 10))

    def missing():
        return owed - {message.get("seq") for _, message in list(broker.taken)}

    until(lambda: missing() <= story.poison.keys(), 120, what=lambda: (missing(), story.poison))
    until(lambda: len(answers()) >= story.commands, what=lambda: "an answer to every command")
    story.poison = {}  # what the broker turned down was kept
    story.agent.process.send_signal(signal.SIGHUP)
    until(lambda: not missing(), what=missing)


def test_a_command_is_not_acknowledged_while_it_cannot_be_kept(own, start_agent, tmp_path):
    broker, gateway = own(FussyBroker()), "checkpoint_period = 0.2"
    (obstacle := tmp_path / "state/checkpoint.msgpack").mkdir(parents=True)
    site = tank_site(tmp_path, own(Tank()).port, broker.url, 'encoding = "json"', LAB, gateway)
    story = Story(0, broker, lambda: start_agent(site))
    story.command()
    until(lambda: "command_accepted" in str(broker.of("event")))
    story.run_on()
    assert broker.unacknowledged
    obstacle.rmdir()
    until(lambda: not broker.unacknowledged)
