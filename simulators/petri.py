"""A differential Petri net, for batch recipes and their devices.

A place holds one token or none. The equations of the marked places run in the order declared, on
one mapping of variables: they read what earlier ones set, and set "d_NAME" for the rate of a state.
A transition fires when its places are marked, its condition has reached zero from below, and it has
been enabled for its delay. Both kinds of event are located within the step.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

Variables = dict[str, float]
_HALVINGS, _MOST_FIRINGS = 30, 1000


@dataclass(frozen=True, slots=True)
class Transition:
    takes: tuple[str, ...]
    gives: tuple[str, ...]  # a place in both is only looked at
    when: Callable[[Variables], float] | None = None
    after_s: float = 0.0
    sets: Mapping[str, float] | None = None  # states that jump as it fires


class Net:
    def __init__(
        self,
        places: Mapping[str, Callable[[Variables], None] | None],
        transitions: Sequence[Transition],
        marked: Iterable[str],
        states: Mapping[str, float],
    ) -> None:
        self._places, self._transitions = places, transitions
        self.marking, self.states, self.time = set(marked), dict(states), 0.0
        named = self.marking.union(
            *(transition.takes + transition.gives for transition in transitions)
        )
        if unknown := named - places.keys():
            raise ValueError(f"the net has no place {', '.join(sorted(unknown))}")
        self._due: dict[int, float] = {}  # of the enabled transitions, when their delay is up
        self._enable()

    def variables(self, given: Mapping[str, float], states: Variables | None = None) -> Variables:
        known = {**given, **(states or self.states)}
        for equations in self._equations:
            equations(known)
        return known

    def advance(self, seconds: float, given: Mapping[str, float]) -> Variables:
        """One step of the midpoint rule, cut at each event. Returns the variables at its end."""
        end = self.time + seconds
        for _ in range(_MOST_FIRINGS):
            now = self.variables(given)
            if transition := self._ready(now):
                self.marking = self.marking.difference(transition.takes).union(transition.gives)
                self.states |= transition.sets or {}
                self._enable()
                continue
            if self.time >= end:
                return now
            until = min([end, *(due for due in self._due.values() if due > self.time)])
            states = self._stepped(now, until - self.time, given)
            if self._ready(self.variables(given, states)):
                early = self.time
                for _ in range(_HALVINGS):
                    trial = self._stepped(now, (middle := (early + until) / 2) - self.time, given)
                    if self._ready(self.variables(given, trial)):
                        until, states = middle, trial
                    else:
                        early = middle
            self.states, self.time = states, until
        raise RuntimeError(f"the net fires without end at {self.time:g} s")

    def _enable(self) -> None:
        self._equations = [
            own for name, own in self._places.items() if own and name in self.marking
        ]
        self._due = {
            i: self._due.get(i, self.time + transition.after_s)
            for i, transition in enumerate(self._transitions)
            if self.marking.issuperset(transition.takes)
        }

    def _ready(self, variables: Variables) -> Transition | None:
        for i, due in self._due.items():
            each = self._transitions[i]
            if due <= self.time and (each.when is None or each.when(variables) >= 0):
                return each
        return None

    def _stepped(self, now: Variables, seconds: float, given: Mapping[str, float]) -> Variables:
        def moved(rates: Variables, span: float) -> Variables:
            return {k: v + span * rates.get(f"d_{k}", 0.0) for k, v in self.states.items()}

        return moved(self.variables(given, moved(now, seconds / 2)), seconds)
