"""Work that hangs or fails holds up nothing else."""

import json
import os
import queue
import resource
from types import SimpleNamespace

from edge_agent.cycle import Cycle, Tick
from edge_agent.prepared import prepare
from edge_agent.runtime import turns
from edge_agent.runtime.running_site import RunningSite
from edge_agent.state.directory import StateDir, tell_agent
from tests.support.agent import Tank, tank_site
from tests.support.loop import write_site
from tests.support.system import until

OTHER = """
[assets.other]
estimator = "fusion"
period = 1
process_variance = 1
sensors.y.variance = 1
"""


def test_a_loop_writes_at_every_cycle_while_the_main_thread_does_nothing(
    tmp_path, own, monkeypatch
):
    ticks, written = queue.SimpleQueue(), []

    class Fed(Cycle):
        def __init__(self, *arguments, **keywords):
            super().__init__(*arguments, **keywords)
            confirmed = SimpleNamespace(results=[SimpleNamespace(error="")], pending=False)
            self.poller.write_account = lambda writer: confirmed
            self.poller.request_writes = lambda *_: written.append(self.time)

        def next(self, pause):
            while ticks.empty():
                if not pause(0.01):
                    return None
            self.time = ticks.get()
            values = {"y": 40 + self.time % 2 / 10, "u": 40, "sp": 40, "permissive": 1}
            return Tick(self.time), values | {"heartbeat": 0}

    monkeypatch.setattr(turns, "time", clock := SimpleNamespace(monotonic=lambda: 0.0))
    prepared, state = prepare(write_site(tmp_path, more=OTHER)), own(StateDir(tmp_path / "state"))
    (site := RunningSite(prepared, state, lambda: None, Fed)).start()
    own(SimpleNamespace(close=site.stop))
    for time in range(1, 41):
        ticks.put(time)
    until(lambda: 40 in written)
    assert written[-30:] == list(range(11, 41))
    clock.monotonic = lambda: 5.0
    stepped = [site.step(lambda _: True) for _ in range(40)]
    assert [step.whole for step in stepped] == [False] * 39 + [True]  # `other` skips to the newest


def test_a_disk_that_hangs_on_a_checkpoint_does_not_stop_the_cycle(tmp_path, own, start_agent):
    (state := tmp_path / "state").mkdir()
    os.mkfifo(state / ".checkpoint.msgpack.partial")  # opening it waits for a reader
    agent = start_agent(tank_site(tmp_path, own(Tank()).port, "mqtt://127.0.0.1:1"))
    agent.status(lambda status: status["outbox"]["seq"] > 10)
    assert not (state / "checkpoint.msgpack").exists()


def test_tell_says_when_a_lab_result_is_not_stored_and_it_is_stored_once_there_is_room(
    tmp_path, own, start_agent
):
    lab = 'reference = { tag = "lab", variance = 0.01, max_delay = 600, from_command = true }'
    site = tank_site(tmp_path, own(Tank()).port, "mqtt://127.0.0.1:1", more=lab)
    agent = start_agent(site)
    drawn = agent.status(lambda status: status["cycle"]["count"] > 2)["time"]
    command = {"command": "lab", "asset": "tank", "value": 20.1, "sampled_at": drawn}

    def tell():
        return json.loads(tell_agent(agent.state, json.dumps(command).encode()))

    most = resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (0, most[1]))
    assert tell()["kind"] == "command_not_stored"
    agent.status(lambda status: "checkpoint" in str(status["problems"]))
    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, most)
    agent.status(lambda status: "checkpoint" not in str(status["problems"]))
    agent.close()
    start_agent(site).status(lambda status: status["cycle"]["count"])
    assert tell()["kind"] == "command_refused"  # as a repeat
