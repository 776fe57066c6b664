"""The site as it runs, and how it changes at a reload or a deployment.

A change touches only what differs. An asset that stays the same is the same object before and
after, and the cycle with its connections goes on unless the devices or its period change.
"""

import time
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, NamedTuple

from edge_agent.assets.asset import Asset
from edge_agent.assets.engine import Turn
from edge_agent.common.errors import InputError
from edge_agent.cycle import Cycle, Pause
from edge_agent.outlets import Outlets
from edge_agent.prepared import Prepared, check_same_codes, prepare, same_cycle
from edge_agent.runtime.summaries import Summaries
from edge_agent.runtime.turns import Turns
from edge_agent.state import checkpoint
from edge_agent.state.checkpoint import States
from edge_agent.state.checkpoint_file import Contents, HeldStates
from edge_agent.state.directory import StateDir
from edge_agent.uplink.messages import Event, Numbered, ShadowSummary
from edge_agent.writers import Writers

if TYPE_CHECKING:
    from edge_agent.deploy.receiver import Receiver


class Stepped(NamedTuple):
    time: float
    messages: list[Numbered]
    whole: bool  # every asset stepped, and there were values
    successor: Prepared | None  # the site to change to, if a trial has failed


class RunningSite:
    """For the main thread. `wake` must make its pause return."""

    def __init__(
        self, own: Prepared, state: StateDir, wake: Callable[[], None], cycles: type[Cycle]
    ) -> None:
        self._state, self._wake, self._cycles = state, wake, cycles
        self._writers = Writers(state)
        self.receiver: Receiver | None = None
        self.prepared = prepared = self._with_deployed(own, None)
        cycle = cycles(prepared.site, resumed=state.checkpoint.exists())
        self._turns = Turns(cycle, prepared.engine, self._writers, wake)
        self.outlets = Outlets(prepared)
        self._summaries = Summaries(lambda: self.cycle.poller.readings(), self._shadow_summary)
        self._summaries.change_to(prepared)
        self._last_values: dict[str, float] = {}

    @property
    def cycle(self) -> Cycle:
        return self._turns.cycle

    @property
    def stuck(self) -> bool:
        return self._turns.stuck

    @property
    def problems(self) -> list[str]:
        deployed = self.receiver.problems if self.receiver else []
        return [*self._turns.problems, *self._writers.problems, *deployed, *self.outlets.problems]

    def now(self) -> float:
        return self.cycle.beat.now()

    def start(self) -> list[Event]:
        """Resume from the checkpoint, and begin to cycle."""
        now, site, assets = self.now(), self.prepared.site, self.prepared.engine.assets
        events = checkpoint.load(self._state.checkpoint, assets, now, self._resume)
        events = self._writers.take_over(site, assets, events, now)
        self._turns.start()
        return events

    def step(self, pause: Pause) -> Stepped | None:
        """Wait for the next cycle and step the assets; then call `done`. None if told to stop."""
        return self._finish(*found) if (found := self._turns.next(pause)) else None

    def done(self) -> None:
        self._turns.done()

    def stop(self) -> list[Numbered]:
        """End the cycle and its writes. Returns the last messages."""
        return [*self._stop_turns(), *self._summaries.close()]

    def holding(self, asset: str) -> AbstractContextManager[object]:
        """Keeps the asset from stepping, while the main thread changes it."""
        return self._turns.lock if asset in self.prepared.engine.loop_assets else nullcontext()

    def capture(self) -> Contents:
        """One asset at a time, so that no copy of every state's arrays is held at once."""
        engine = self.prepared.engine
        loops, others = _parted(engine.assets, engine.loop_assets)
        with self._turns.lock:
            states = checkpoint.capture(loops)
        (held := HeldStates()).add(checkpoint.encode(states | self._shadow_states()))
        for name, asset in others.items():
            held.add(checkpoint.encode(checkpoint.capture({name: asset})))
        return Contents(held)

    def read_again(self) -> tuple[Prepared, Prepared]:
        """The site file's own site, and that with what is deployed. Raises InputError."""
        own = prepare(self.prepared.site.path, self.prepared)
        if own.state_dir != self.prepared.state_dir:
            raise InputError("gateway.state_dir can change only with a restart")
        check_same_codes(self.prepared, own)
        return own, self._with_deployed(own, self.prepared)

    def change_to(self, prepared: Prepared, *, reloaded: bool = False) -> list[Numbered]:
        """Returns the last summaries of the assets that end, and the events of the change."""
        old, new, now = self.prepared.engine, prepared.engine, self.now()
        goes_on = same_cycle(self.prepared.site, prepared.site) and (
            bool(old.loop_assets) == bool(new.loop_assets)
        )
        messages = [] if goes_on else self._stop_turns()
        in_loops = {*old.loop_assets, *new.loop_assets}
        ending_loops, ending = _parted(_not_in(old.assets, new.assets), in_loops)
        starting_loops, starting = _parted(_not_in(new.assets, old.assets), in_loops)
        messages += self._summaries.change_to(prepared)
        events = self._resume(checkpoint.capture(ending) | self._shadow_states(), starting, now)
        for asset in (*starting.values(), *new.shadows.values()):
            asset.lab.note_standing(self._last_values)
        with self._turns.lock:
            messages += self._turns.hand_over(new)
            for name in ending_loops:
                self.cycle.poller.cancel_writes(name)
            events += checkpoint.resume(checkpoint.capture(ending_loops), starting_loops, now)
            messages += self._writers.take_over(prepared.site, new.assets, events, now)
        self.prepared = prepared
        self.outlets.change_to(prepared, keep_connections=not reloaded)
        if not goes_on:
            self.cycle.close()
            cycle = self._cycles(prepared.site, resumed=True, previous=self.cycle)
            self._turns = Turns(cycle, new, self._writers, self._wake)
            self._turns.start()
        return messages

    def _finish(self, turn: Turn, skip: bool) -> Stepped:
        """The second stage of a cycle."""
        engine, messages = self.prepared.engine, list[Numbered]()
        if step := turn.clock_step_s:
            detail = f"the clock was stepped by {step:+.1f} s"
            messages.append(Event(time=turn.time, kind="clock_stepped", detail=detail))
        began = time.thread_time()  # this thread's own, so that a busy machine is not blamed
        outcomes = [*turn.outcomes, *engine.step_others(turn, skip)]
        work_s = time.thread_time() - began
        self._last_values.update(turn.values)
        messages += [event for outcome in outcomes for event in outcome.events]
        self.outlets.take(turn.time, turn.values, outcomes)
        successor = self.receiver.watch(turn.time, outcomes, work_s) if self.receiver else None
        messages += self._summaries.take(turn.time, outcomes)
        whole = bool(turn.values) and len(outcomes) == len(engine.assets)
        return Stepped(turn.time, messages, whole, successor)

    def _stop_turns(self) -> list[Numbered]:
        """The other assets skip the turns that are left, so no trial can end in them."""
        turns = self._turns.stop()
        return [message for turn in turns for message in self._finish(turn, skip=True).messages]

    def _with_deployed(self, own: Prepared, running: Prepared | None) -> Prepared:
        if own.site.deploy:
            from edge_agent.deploy.receiver import Receiver

            self.receiver = self.receiver or Receiver(self._state.path)
            return self.receiver.adopt(own, running)
        if self.receiver:
            self.receiver.close()
        self.receiver = None
        return own

    def _resume(self, states: States, assets: Mapping[str, Asset], now: float) -> list[Event]:
        return (self.receiver.resume if self.receiver else checkpoint.resume)(states, assets, now)

    def _shadow_states(self) -> States:
        return self.receiver.shadows.capture() if self.receiver else {}

    def _shadow_summary(self, name: str) -> ShadowSummary | None:
        return self.receiver.shadows.summary(name) if self.receiver else None


def _not_in(assets: Mapping[str, Asset], others: Mapping[str, Asset]) -> dict[str, Asset]:
    return {name: asset for name, asset in assets.items() if others.get(name) is not asset}


def _parted(
    assets: Mapping[str, Asset], names: Collection[str]
) -> tuple[dict[str, Asset], dict[str, Asset]]:
    """Those that are named, and the rest."""
    named = {name: asset for name, asset in assets.items() if name in names}
    return named, _not_in(assets, named)
