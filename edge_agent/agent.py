"""The running agent: the main thread, which takes each cycle from the assets to the outbox.

Signals, commands and packages come through one queue and are handled between cycles. A site that
writes to the plant steps its control loops on a second thread; see `runtime.turns`.
"""

import logging
import math
import queue
import signal
import time
from contextlib import closing, suppress
from pathlib import Path

from edge_agent import __version__
from edge_agent.broker import Received
from edge_agent.common.errors import InputError
from edge_agent.common.host import give_back_memory, share_one_heap
from edge_agent.cycle import Cycle
from edge_agent.prepared import Prepared, prepare
from edge_agent.runtime.checkpoints import Checkpoints
from edge_agent.runtime.commands import CommandRouter
from edge_agent.runtime.reporter import Reporter, topics_for
from edge_agent.runtime.running_site import RunningSite, Stepped
from edge_agent.runtime.systemd import Systemd
from edge_agent.state import checkpoint
from edge_agent.state.directory import StateDir
from edge_agent.state.local_request import LocalRequest
from edge_agent.uplink.messages import DEPLOY, Event, Numbered, encode
from edge_agent.uplink.outbox import Outbox
from edge_agent.uplink.sender import Sender

log = logging.getLogger(__name__)

_HOUSEKEEPING_S = 0.5
_MOST_WAITING_COMMANDS = 100
_Inbox = queue.SimpleQueue[int | Received | LocalRequest | None]  # None only ends a pause


def run(path: Path) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP reloads the site file."""
    inbox: _Inbox = queue.SimpleQueue()  # safe in a signal handler
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda received, _: inbox.put(received))
    share_one_heap()
    prepared = prepare(path)
    with (
        closing(StateDir(prepared.state_dir)) as state,
        closing(Outbox(state.outbox, int(prepared.mqtt.outbox_mib * 2**20))) as outbox,
    ):
        agent = Agent(prepared, state, outbox, inbox)
        del prepared  # or its estimators would stay in memory after they have been replaced
        agent.run()


class Agent:
    def __init__(self, own: Prepared, state: StateDir, outbox: Outbox, inbox: _Inbox) -> None:
        self._state, self._outbox, self._inbox = state, outbox, inbox
        self._systemd = Systemd()
        self._site = site = RunningSite(own, state, lambda: inbox.put(None), Cycle)
        self._reporter = reporter = Reporter(site, outbox, self._on_command, Sender)
        self._checkpoints = Checkpoints(state.checkpoint, site, reporter)
        self._commands = CommandRouter(site, reporter, self._checkpoints)
        self._stopping = self._reloading = False
        self._reload_problem = ""
        self._housekept_at = -math.inf
        reporter.connect(topics_for(own))

    def run(self) -> None:
        site = self._site
        self._state.answer_with(lambda: encode(self._reporter.status, "json"))
        self._state.obey_with(self._on_local_request)
        log.info("plantwatch %s is running %s", __version__, site.prepared.site.path)
        self._reporter.send(site.start())
        try:
            while self._pause(0.0) or not self._stopping:
                if self._reloading:
                    self._reload()
                elif stepped := site.step(self._pause):
                    self._after_cycle(stepped)
                    site.done()
        finally:
            self._checkpoints.wait()  # no write may outlast our hold on the state directory
        self._stop()
        log.info("stopped; %d messages wait in the outbox", self._outbox.status().depth)

    def _after_cycle(self, stepped: Stepped) -> None:
        self._reporter.send(stepped.messages)
        if stepped.successor:
            self._change_to(stepped.successor)
        self._checkpoints.after_cycle(stepped.time, stepped.messages)
        self._systemd.cycled(whole=stepped.whole)

    def _stop(self) -> None:
        site = self._site
        self._systemd.stopping()
        self._reporter.send(site.stop())
        if site.receiver:
            site.receiver.close()
        self._checkpoints.save(whole=True)
        self._reporter.send()
        self._commands.settle()
        site.outlets.close()
        self._reporter.disconnect(self._problems())
        site.cycle.close()

    def _pause(self, seconds: float) -> bool:
        """Wait, seeing to signals, commands and packages. False means that the cycle must end."""
        until = time.monotonic() + seconds
        if time.monotonic() - self._housekept_at >= _HOUSEKEEPING_S:
            self._housekeep()
        with suppress(queue.Empty):
            match self._inbox.get(timeout=max(0.0, until - time.monotonic())):
                case Received() as received:
                    self._receive(received)
                case LocalRequest() as request:
                    request.answer_with(self._commands.from_gateway)
                case signal.SIGHUP:
                    self._reloading = True
                case int():
                    self._stopping = True
        return not (self._stopping or self._reloading)

    def _housekeep(self) -> None:
        """A cycle that hangs, on either thread, starves the watchdog."""
        self._housekept_at = time.monotonic()
        if not self._site.stuck:
            self._systemd.alive()
        self._checkpoints.tend()
        if self._site.receiver:
            self._site.receiver.retry()
        self._reporter.send()
        self._commands.settle()
        self._reporter.renew_status(self._problems())

    def _problems(self) -> list[str]:
        return [*self._checkpoints.problems, *filter(None, [self._reload_problem])]

    def _on_command(self, received: Received) -> None:
        """The broker itself holds back those that it wants acknowledged."""
        if received.number or self._inbox.qsize() < _MOST_WAITING_COMMANDS:
            self._inbox.put(received)

    def _on_local_request(self, request: bytes) -> bytes:
        self._inbox.put(waiting := LocalRequest(request))
        return waiting.wait()

    def _receive(self, received: Received) -> None:
        if (receiver := self._site.receiver) and received.topic.endswith(f"/{DEPLOY}"):
            if prepared := receiver.receive(received):
                self._change_to(prepared)
            self._reporter.send()
        else:
            self._commands.from_broker(received)
        self._commands.settle(received)

    def _reload(self) -> None:
        """The uplink is made afresh, so that a reload also renews its password and certificates."""
        self._reloading = False
        try:
            own, prepared = self._site.read_again()
        except InputError as error:
            self._reload_problem = f"the old site file stays in use: {error}"
            self._reporter.tell("reload_refused", self._reload_problem)
            return
        self._reload_problem = ""
        messages = self._site.change_to(prepared, reloaded=True)
        self._reporter.disconnect(self._problems())
        if any(isinstance(m, Event) and m.kind == checkpoint.SET_ASIDE for m in messages):
            checkpoint.keep_aside(self._state.checkpoint)
        self._reporter.connect(topics_for(own))
        self._publish_change(messages)
        digest = prepared.site.digest[:12]
        self._reporter.tell("reloaded", f"the site file was reloaded; its hash is {digest}")

    def _change_to(self, prepared: Prepared) -> None:
        """What a deployment replaces is kept with its record, so no checkpoint is set aside."""
        self._publish_change(self._site.change_to(prepared))

    def _publish_change(self, messages: list[Numbered]) -> None:
        self._reporter.renew_status(self._problems())
        self._reporter.send(messages)
        self._checkpoints.save()
        give_back_memory()
