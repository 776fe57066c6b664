"""The running agent: one thread that takes each cycle from values to the outbox.

Signals and commands come through one queue and are handled between cycles, so no estimator is ever
touched from two threads.
"""

import logging
import math
import queue
import signal
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from edge_agent import __version__
from edge_agent.assets.commands import carry_out, obey, parse, refusal, takes_commands
from edge_agent.assets.summary import Summariser
from edge_agent.broker import Received
from edge_agent.common.errors import InputError
from edge_agent.common.host import give_back_memory, notify_systemd, share_one_heap
from edge_agent.common.text import for_log
from edge_agent.cycle import Cycle, Tick
from edge_agent.outlets import Buffered, open_outlets
from edge_agent.prepared import Prepared, prepare
from edge_agent.self_watch import SelfWatch
from edge_agent.state import checkpoint
from edge_agent.state.directory import FLUSH, StateDir
from edge_agent.state.local_request import LocalRequest
from edge_agent.uplink.messages import (
    COMMAND,
    DEPLOY,
    Event,
    Numbered,
    Status,
    Summary,
    encode,
    topic_prefix,
)
from edge_agent.uplink.outbox import Outbox
from edge_agent.uplink.sender import Sender
from edge_agent.writers import Writers

if TYPE_CHECKING:
    from edge_agent.deploy.receiver import Receiver

log = logging.getLogger(__name__)

_DRAIN_S = 3.0
_HOUSEKEEPING_S = 0.5
_MOST_WAITING_COMMANDS = 100
_READY_WITHIN_S = 30.0  # even with no cycle yet: a PLC's clock may keep us waiting for ever
_READY_UNTRIED_S = 5.0  # after a cycle that did not put every estimator to the test of values
_KEEP_AT_ONCE = ("alarm", "alarm_cleared", "command_accepted", "state")  # call for a checkpoint
_Inbox = queue.SimpleQueue[int | Received | LocalRequest]


def run(path: Path) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP reloads the site file."""
    inbox: _Inbox = queue.SimpleQueue()  # safe in a signal handler
    for each in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(each, lambda number, _: inbox.put(number))
    share_one_heap()
    prepared = prepare(path)
    with (
        closing(StateDir(prepared.state_dir)) as state,
        closing(Outbox(state.outbox, int(prepared.mqtt.outbox_mib * 2**20))) as outbox,
    ):
        Agent(prepared, state, outbox, inbox).run()


class Agent:
    def __init__(
        self,
        prepared: Prepared,
        state: StateDir,
        outbox: Outbox,
        inbox: _Inbox,
    ) -> None:
        self._state, self._outbox, self._inbox = state, outbox, inbox
        self._watch = SelfWatch(outbox)
        self._writers = Writers(state)
        self._stopping = False
        self._reloaded: Prepared | None = None
        self._problems: dict[str, str] = {}
        self._housekept_at = self._saved_at = -math.inf
        self._ready_by = time.monotonic() + _READY_WITHIN_S
        self._unsettled: list[Received] = []  # commands that are answered, but not yet on the disk
        self._receiver: Receiver | None = None
        self._told_to_reload = False
        self._start(self._with_deployed(prepared))

    def run(self) -> None:
        now, site = self._cycle.beat.now(), self._prepared.site
        self._state.answer_with(lambda: encode(self._sender.status, "json"))
        self._state.obey_with(self._on_told)
        log.info("plantwatch %s is running %s", __version__, site.path)
        self._resume(checkpoint.load(self._state.checkpoint, self._prepared.engine.assets, now))
        while self._pause(0.0) or not self._stopping:
            if self._reloaded:
                self._change_to(self._reloaded)
            elif (polled := self._cycle.next(self._pause)) is not None:
                self._step(*polled)
                self._cycle.done()
        notify_systemd("STOPPING=1")
        if self._receiver:
            self._receiver.close()
        self._finish()
        log.info("stopped; %d messages wait in the outbox", self._outbox.status().depth)

    def _say_ready(self) -> None:
        """Not before the first cycle, so that the installer sees a release that fails in it."""
        if self._ready_by < math.inf:
            self._ready_by = math.inf
            notify_systemd("READY=1")

    def _resume(self, events: list[Event]) -> None:
        """Finish what the checkpoint began; `events` are its own."""
        now, prepared = self._cycle.beat.now(), self._prepared
        if self._receiver:
            events += self._receiver.restore_learned(events, now)
        self._send(self._writers.take_over(prepared.site, prepared.engine.assets, events, now))

    def _with_deployed(self, prepared: Prepared) -> Prepared:
        """For a site file that has just been read."""
        if prepared.site.deploy:
            from edge_agent.deploy.receiver import Receiver

            self._receiver = self._receiver or Receiver(self._state.path)
            return self._receiver.adopt(prepared)
        if self._receiver:
            self._receiver.close()
        self._receiver = None
        return prepared

    def _start(self, prepared: Prepared) -> None:
        self._prepared, mqtt, assets = prepared, prepared.mqtt, prepared.engine.assets
        self._outbox.most_bytes = int(mqtt.outbox_mib * 2**20)
        self._summarisers = {
            name: Summariser(asset, mqtt.summary_period) for name, asset in assets.items()
        }
        self._cycle = Cycle(prepared.site, resumed=self._state.checkpoint.exists())
        self._outlets = open_outlets(prepared)
        self._watch.deployment = self._receiver.status if self._receiver else None
        self._status = self._watch.status(prepared, self._cycle, ())
        wanted = {COMMAND: any(map(takes_commands, assets.values())), DEPLOY: prepared.site.deploy}
        self._sender = Sender(
            mqtt,
            prepared.site.folder,
            topic_prefix(prepared.gateway.site, prepared.gateway.id),
            self._outbox,
            self._status,
            self._on_command,
            [topic for topic, on in wanted.items() if on],
        )

    def _finish(self) -> None:
        self._writers.let_go(self._cycle.poller)
        self._send(self._summaries(list(self._summarisers)))
        self._save()
        self._settle()
        for outlet in self._outlets:
            outlet.close()
        prepared, cycle, problems = self._prepared, self._cycle, [*self._problems.values()]
        self._sender.stop(
            lambda: self._watch.status(prepared, cycle, problems, "stopped"), _DRAIN_S
        )
        cycle.close()

    def _step(self, tick: Tick, values: dict[str, float]) -> None:
        engine, messages, due = self._prepared.engine, [], []
        if step := tick.clock_step_s:
            for asset in engine.assets.values():
                asset.shift_clock(step)
            detail = f"the clock was stepped by {step:+.1f} s"
            messages.append(Event(time=tick.time, kind="clock_stepped", detail=detail))
        messages += self._watch.events(self._cycle, tick.time)
        self._writers.before_step(self._cycle.poller, values)
        outcomes = engine.step(tick.time, values)
        self._writers.after_step(self._cycle.poller, outcomes)
        for outcome in outcomes:
            messages += outcome.events
            if self._summarisers[outcome.asset.name].add(tick.time, outcome.report):
                due.append(outcome.asset.name)
        for outlet in self._outlets:
            outlet.take(tick.time, values, outcomes)
        if self._receiver:
            self._reloaded = self._receiver.watch(outcomes)
            messages += self._receiver.take_news(tick.time)
        self._send([*messages, *self._summaries(due)])
        if abs(tick.time - self._saved_at) >= self._prepared.gateway.checkpoint_period:
            self._saved_at = tick.time
            self._save()
            give_back_memory()
        if values and len(outcomes) == len(engine.assets):
            self._say_ready()
        elif self._ready_by < math.inf:
            self._ready_by = min(self._ready_by, time.monotonic() + _READY_UNTRIED_S)

    def _summaries(self, assets: list[str]) -> list[Summary]:
        readings = self._cycle.poller.readings() if assets else {}
        quality = {tag: reading.quality for tag, reading in readings.items()}
        return [each for name in assets if (each := self._summarisers[name].close(quality))]

    def _send(self, messages: Sequence[Numbered]) -> None:
        if not messages:
            return
        self._outbox.add(messages, self._prepared.mqtt.encoding, self._cycle.beat.trusted)
        self._sender.wake()
        events = [each for each in messages if isinstance(each, Event)]
        for event in events:
            detail = for_log(event.detail)
            log.warning("%s%s: %s", f"{event.asset}: " if event.asset else "", event.kind, detail)
        if any(event.kind in _KEEP_AT_ONCE for event in events):
            self._save()

    def _save(self) -> None:
        try:
            checkpoint.save(self._state.checkpoint, checkpoint.pack(self._prepared.engine.assets))
        except OSError as error:
            problem = f"the checkpoint cannot be written ({error.strerror})"
            known, self._problems["checkpoint"] = "checkpoint" in self._problems, problem
            if not known:
                self._tell("storage_failed", problem)
        else:
            if self._problems.pop("checkpoint", None):
                self._tell("storage_restored", "the checkpoint is being written again")

    def _tell(self, kind: str, detail: str) -> None:
        self._send([Event(time=self._cycle.beat.now(), kind=kind, detail=detail)])

    def _pause(self, seconds: float) -> bool:
        """Wait, seeing to signals and commands. False means that the cycle must end."""
        until = time.monotonic() + seconds
        if time.monotonic() - self._housekept_at >= _HOUSEKEEPING_S:
            self._housekeep()
        with suppress(queue.Empty):
            match self._inbox.get(timeout=max(0.0, until - time.monotonic())):
                case Received() as command:
                    self._obey(command)
                case LocalRequest() as told:
                    told.answer_with(self._do_as_told)
                case signal.SIGHUP:
                    self._reload()
                case _:
                    self._stopping = True
        return not self._stopping and not self._reloaded

    def _housekeep(self) -> None:
        """Runs on the cycle's thread, so a cycle that hangs starves the watchdog."""
        self._housekept_at = time.monotonic()
        if self._ready_by == math.inf:
            notify_systemd("WATCHDOG=1")
        elif self._housekept_at > self._ready_by:
            self._say_ready()
        self._settle()
        self._send(self._watch.events(self._cycle, self._cycle.beat.now()))
        problems = [*self._problems.values(), *self._writers.problems, *self._sender.problems]
        if self._receiver:
            self._send(self._receiver.take_news(self._cycle.beat.now()))
            problems += self._receiver.problems
        problems += [problem for outlet in self._outlets for problem in outlet.problems]
        before, self._status = (
            self._status,
            self._watch.status(self._prepared, self._cycle, problems),
        )
        self._watch.log_problems(self._status)
        self._sender.set_status(self._status, urgent=_gist(before) != _gist(self._status))

    def _on_command(self, command: Received) -> None:
        """The broker itself holds back those that it wants acknowledged."""
        if command.number or self._inbox.qsize() < _MOST_WAITING_COMMANDS:
            self._inbox.put(command)

    def _obey(self, command: Received) -> None:
        now = self._cycle.beat.now()
        if self._receiver and command.topic.endswith(f"/{DEPLOY}"):
            self._reloaded = self._receiver.receive(command) or self._reloaded
            self._send(self._receiver.take_news(now))
        else:
            self._send([obey(command, self._prepared.engine.assets, now)])
        if command.number:
            self._unsettled.append(command)
        self._settle()

    def _settle(self) -> None:
        """Let the broker forget the commands that would now outlive a power cut."""
        if "checkpoint" not in self._problems and not self._outbox.problem:
            while self._unsettled:
                self._unsettled.pop(0).settle()

    def _on_told(self, request: bytes) -> bytes:
        self._inbox.put(told := LocalRequest(request))
        return told.wait()

    def _do_as_told(self, request: bytes) -> bytes:
        if request == FLUSH:
            for outlet in self._outlets:
                if isinstance(outlet, Buffered):
                    outlet.flush()
            return FLUSH
        assets, now = self._prepared.engine.assets, self._cycle.beat.now()
        try:
            answer = carry_out(parse(request), assets, now)
        except ValueError as error:
            answer = refusal(error, None, assets, now)
        self._send([answer])
        return encode(answer, "json")

    def _reload(self) -> None:
        try:
            prepared = prepare(self._prepared.site.path)
            if prepared.state_dir != self._prepared.state_dir:
                raise InputError("gateway.state_dir can change only with a restart")
        except InputError as error:
            self._problems["reload"] = problem = f"the old site file stays in use: {error}"
            self._tell("reload_refused", problem)
        else:
            self._problems.pop("reload", None)
            self._reloaded, self._told_to_reload = self._with_deployed(prepared), True

    def _change_to(self, prepared: Prepared) -> None:
        self._reloaded = None
        now, kept = self._cycle.beat.now(), checkpoint.pack(self._prepared.engine.assets)
        self._finish()
        self._start(prepared)
        events = checkpoint.unpack(kept, prepared.engine.assets, now)
        if any(event.kind == checkpoint.SET_ASIDE for event in events):
            checkpoint.keep_aside(self._state.checkpoint)
        self._resume(events)
        if self._told_to_reload:
            self._told_to_reload, digest = False, prepared.site.digest[:12]
            self._tell("reloaded", f"the site file was reloaded; its hash is {digest}")


def _gist(status: Status) -> object:
    """The part of a status whose change is worth a message ahead of its period."""
    up = {name: device.up for name, device in (status.devices or {}).items()}
    return up, status.alarms, status.problems, status.clock_trusted, status.deploy
