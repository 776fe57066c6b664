"""A gateway's running site with no broker and no devices, to which a test hands packages."""

import json
import os
import random
import resource
import shutil
import time
from contextlib import contextmanager

from edge_agent.assets.commands import ACCEPTED, carry_out, parse
from edge_agent.broker import Received
from edge_agent.cycle import Cycle, Tick
from edge_agent.deploy.package import Package, seal
from edge_agent.prepared import prepare
from edge_agent.runtime.running_site import RunningSite
from edge_agent.state.checkpoint_file import CheckpointWriter
from edge_agent.state.directory import StateDir
from edge_agent.uplink.messages import Event, Summary
from tests.support.loop import TAGS, write_site
from tests.support.system import ROOT

KEY = bytes(range(32))
OTHERS = """
[deploy]
key_file = "deploy.key"
[assets.tank]
estimator = "fusion"
period = 1
unit = "m"
process_variance = 1e-4
sensors = { a = { variance = 0.01 }, b = { variance = 0.01 } }
reference = { tag = "lab", variance = 0.1, from_command = true }
[assets.lag]
model = "lag_model:Lag"
period = 1
"""
FUSION = {
    "estimator": "fusion",
    "period": 1,
    "process_variance": 0.5,
    "sensors": {"a": {"variance": 0.02}},
    "reference": {"tag": "lab", "variance": 0.2},
}
SWITCHING = {"estimator": "switching", "period": 1, "model_file": "model.json"}
LAG = {"model": "lag_model:Lag", "period": 1}


class _FedCycle(Cycle):
    """Its `pause` is given the time and the values in place of a function."""

    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self.lockstep = True

    def next(self, pause):
        return Tick(pause[0]), pause[1]


@contextmanager
def full_disk():
    """No file of this process can take a byte."""
    most = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, most[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, most)


class Gateway:
    """`hx` writes to the plant; `tank` and `lag` do not."""

    def __init__(self, folder, more=OTHERS):
        self.folder, self.time, self._rng = folder, 0, random.Random(0)
        (folder / "deploy.key").write_text(f"{KEY.hex()}\r\n")
        shutil.copy(ROOT / "tests/support/lag_model.py", folder)
        tags = TAGS | {"a": "address = 30", "b": "address = 31", "lab": "address = 40"}
        self.site = write_site(folder, tags=tags, more=more)
        self.model = (folder / "model.json").read_bytes()
        self.messages, self._state = [], None
        self.start()

    def start(self):
        """As after a power cut."""
        self.close()
        self._state = StateDir(self.folder / "state")
        self.live = RunningSite(prepare(self.site), self._state, None, _FedCycle)
        self.live.now = lambda: self.time
        self.messages += self.live.start()

    def restart(self):
        self.receiver.close()
        self.save()
        self.start()

    def close(self):
        if self._state:
            self.live.outlets.close()
            self._state.close()
            self._state = None

    def save(self):
        CheckpointWriter(self._state.checkpoint).write(self.live.capture())
        self.receiver.checkpointed()

    def reload(self):
        self._change_to(self.live.read_again()[1])

    def edit(self, old, new):
        text = self.site.read_text()
        assert old in text
        self.site.write_text(text.replace(old, new))
        self.reload()

    @property
    def receiver(self):
        return self.live.receiver

    @property
    def running(self):
        return self.live.prepared

    @property
    def assets(self):
        return self.running.engine.assets

    @property
    def hash(self):
        return self.running.engine.setup_hash

    def sealed(self, key=KEY, **changes):
        now = time.time()
        sound = {"site": "s", "gateway": "g", "made_at": now, "expires_at": now + 600}
        empty = changes.get("roll_back") or changes.get("promote")
        content = {} if empty else {"assets": {"tank": FUSION}}
        package = Package(**(sound | content | {"setup_hash": self.hash} | changes))
        return seal(package, os.urandom(8).hex(), key)

    def give(self, payload, retained=False):
        self._change_to(self.receiver.receive(Received("deploy", payload, retained)))
        return self.news()

    def deploy(self, **changes):
        return self.give(self.sealed(**changes))

    def run(self, steps, **values):
        """A tag that is given as None has no value."""
        for _ in range(steps):
            self.time += 1
            noisy = {tag: 40 + self._rng.gauss(0, 0.1) for tag in "abyu"} | values
            known = {tag: value for tag, value in noisy.items() if value is not None}
            stepped = self.live.step((self.time, known))
            self.messages += stepped.messages
            self._change_to(stepped.successor)
        return self.news()

    def tell(self, **command):
        """As the agent passes on a command."""
        answer = carry_out(parsed := parse(json.dumps(command).encode()), self.assets, self.time)
        assert answer.kind == ACCEPTED, answer.detail
        self.receiver.shadows.obey(parsed, self.time)

    def news(self):
        """Of deployments."""
        return " | ".join(f"{event.kind}: {event.detail}" for event in self.receiver.take_news(0))

    def events(self, kind):
        return [sent for sent in self.messages if isinstance(sent, Event) and sent.kind == kind]

    def summaries(self, asset):
        return [sent for sent in self.messages if isinstance(sent, Summary) and sent.asset == asset]

    def _change_to(self, prepared):
        if prepared:
            self.messages += self.live.change_to(prepared)
