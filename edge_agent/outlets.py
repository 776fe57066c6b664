"""The optional parts that are told of every cycle. Each is imported only if the site uses it."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from edge_agent.assets.asset import Outcome
from edge_agent.prepared import Prepared


class Outlet(Protocol):
    """Called on the cycle's thread, so it must not wait. It tells of trouble by `problems`."""

    @property
    def problems(self) -> Sequence[str]: ...

    def take(self, time: float, values: Mapping[str, float], outcomes: Sequence[Outcome]) -> None:
        """A cycle's new tag values, and the assets that stepped in it."""

    def close(self) -> None: ...


def open_outlets(prepared: Prepared) -> list[Outlet]:
    """They live until the agent stops or reloads."""
    outlets: list[Outlet] = []
    return outlets
