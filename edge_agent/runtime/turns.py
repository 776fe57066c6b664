"""Runs each cycle as far as the control loops' writes, and hands it on as a turn.

On a site that writes to the plant, a thread of its own does this and nothing else. All that may be
slow stays on the main thread: the other assets, the outbox, checkpoints and packages. If that
thread falls behind, the other assets skip turns and the loops do not.

The main thread may touch a loop's assets only while it holds `Turns.lock`, and holds it only to
copy or to hand over, never to build or to write.

Any other site needs no second thread. Nor does one whose PLC waits for each cycle to end.
"""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from edge_agent.assets.engine import Engine, Turn
from edge_agent.cycle import Cycle, Pause
from edge_agent.field.lateness import Lateness
from edge_agent.uplink.messages import Event
from edge_agent.writers import Writers

_NAP_S = 0.5
_LEAST_PATIENCE_S = 0.5  # for a turn that waits, so that a checkpoint costs no asset a step
_STUCK_S = 10.0
_MOST_WAITING = 10_000
# A thread waits this long for the interpreter, each time, while another computes. It is 5 ms
# unless set, and a cycle waits dozens of times.
_SWITCH_INTERVAL_S = 0.0005
_BEHIND = (
    "the assets outside the control loops cannot keep up, and are skipping steps; see what "
    "`plantwatch check --timing` says"
)
_STUCK = f"the cycle has been stuck for over {_STUCK_S:g} s, so nothing is estimated or written"


class _Waiting(NamedTuple):
    turn: Turn
    since: float  # on the monotonic clock


class Turns:
    """`wake` must make the main thread's pause return."""

    def __init__(
        self, cycle: Cycle, engine: Engine, writers: Writers, wake: Callable[[], None]
    ) -> None:
        self.cycle, self.lock = cycle, threading.Lock()
        self._engine, self._writers, self._wake = engine, writers, wake
        cycle.standing_tags = engine.standing_tags
        self._patience_s = max(cycle.status().period, _LEAST_PATIENCE_S)
        self._waiting: deque[_Waiting] = deque(maxlen=_MOST_WAITING)
        self._lateness = Lateness()
        self._stopping = threading.Event()
        self._failure: BaseException | None = None
        self._alive_at = time.monotonic()
        self._thread = None
        if engine.loop_assets and not cycle.lockstep:
            self._thread = threading.Thread(target=self._run, name="control", daemon=True)

    def start(self) -> None:
        if self._thread:
            sys.setswitchinterval(_SWITCH_INTERVAL_S)
            self._alive_at = time.monotonic()
            self._thread.start()

    @property
    def stuck(self) -> bool:
        return bool(self._thread) and time.monotonic() - self._alive_at > _STUCK_S

    @property
    def problems(self) -> list[str]:
        if self.stuck:
            return [_STUCK]
        return [_BEHIND] if self._lateness.lasting else []

    def next(self, pause: Pause) -> tuple[Turn, bool] | None:
        """The next turn, and whether it is too old to step on; None if `pause` said to stop."""
        if not self._thread:
            return (turn, False) if (turn := self._take_turn(pause)) else None
        while not self._waiting:
            if self._failure:
                raise self._failure
            if not pause(_NAP_S):
                return None
        turn, since = self._waiting.popleft()
        skip = bool(self._waiting) and time.monotonic() - since > self._patience_s
        self._lateness.add(skip)
        return turn, skip

    def done(self) -> None:
        """The main thread has finished with a turn."""
        if not self._thread:
            self.cycle.done()

    def hand_over(self, engine: Engine) -> list[Event]:
        """Call it with the lock. Returns the events yet untold of the assets that are replaced."""
        engine.continue_from(self._engine)
        self._engine, self.cycle.standing_tags = engine, engine.standing_tags
        events = []
        for i, (turn, since) in enumerate(list(self._waiting)):
            kept = []
            for outcome in turn.outcomes:
                if engine.assets.get(outcome.asset.name) is outcome.asset:
                    kept.append(outcome)
                else:
                    events += outcome.events
            self._waiting[i] = _Waiting(turn._replace(outcomes=kept), since)
        return events

    def stop(self) -> list[Turn]:
        """Write no more. Returns the turns that still wait."""
        self._stopping.set()
        if self._thread and self._thread.is_alive():
            self._thread.join()
        self._writers.let_go(self.cycle.poller)
        waiting, self._waiting = self._waiting, deque()
        return [turn for turn, _ in waiting]

    def _take_turn(self, pause: Pause) -> Turn | None:
        if (polled := self.cycle.next(pause)) is None:
            return None
        (tick, values), poller = polled, self.cycle.poller
        with self.lock:
            self._writers.before_step(poller, values)
            turn = self._engine.step_loops(tick.time, values, tick.clock_step_s)
            self._writers.after_step(poller, turn.outcomes)
            if self._thread:
                self._waiting.append(_Waiting(turn, time.monotonic()))
        return turn

    def _run(self) -> None:
        try:
            while self._pause(0.0) and self._take_turn(self._pause):
                self.cycle.done()
                if len(self._waiting) == 1:
                    self._wake()
        except BaseException as error:  # the agent must end with it, as it would on one thread
            self._failure = error
            self._wake()

    def _pause(self, seconds: float) -> bool:
        self._alive_at = time.monotonic()
        return not self._stopping.wait(seconds)
