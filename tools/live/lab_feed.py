"""Passes the new results in a lab's own file to the agent on this machine."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from edge_agent.assets.commands import ACCEPTED
from edge_agent.assets.lab_commands import REPEAT, TOO_LATE, in_words
from edge_agent.state.lab_ledger import LabLedger
from edge_agent.uplink.messages import Event


class Result(NamedTuple):
    drawn: float
    value: float


@dataclass
class Tally:
    """What became of a file's results in one run."""

    sent: int = 0
    had: int = 0
    too_old: int = 0
    refused: int = 0
    waiting: int = 0  # for a later run

    def __str__(self) -> str:
        others = {
            "sent before": self.had,
            "too old to use": self.too_old,
            "refused": self.refused,
            "left for the next time": self.waiting,
        }
        counts = [f"{count:,} {said}" for said, count in others.items() if count]
        return ", ".join([f"{self.sent:,} new", *counts])


class LabFeed:
    """`now` is by the agent's clock."""

    def __init__(self, results: Iterable[Result], ledger: LabLedger, now: float) -> None:
        self._ledger, self.tally = ledger, Tally()
        self._due: list[Result] = []
        self.warnings: list[str] = []
        future: list[Result] = []
        for drawn, value in sorted(results):
            result = Result(round(drawn, 3), value)
            if result.drawn < ledger.since:
                self.tally.too_old += 1
            elif ledger.results.get(result.drawn) == value:
                self.tally.had += 1
            else:
                (future if result.drawn > now else self._due).append(result)
        self.tally.waiting = len(future) + len(self._due)
        if future:
            self.warnings.append(
                f"a sample is dated {in_words(future[0].drawn)}, and the gateway's clock reads "
                f"{in_words(int(now))}; check the file's zone"
            )

    def send(self, tell: Callable[[Result], Event]) -> Iterator[Event]:
        """The oldest first. Yields each answer that is news."""
        for result in self._due:
            answer = tell(result)
            if answer.kind == ACCEPTED:
                self.tally.sent += 1
            elif answer.cause == REPEAT:
                self.tally.had += 1
            elif answer.cause == TOO_LATE:
                self.tally.refused += 1
            else:  # the cause may pass, so this one and the rest are offered again
                yield answer
                return
            self.tally.waiting -= 1
            self._ledger.record(*result)
            if answer.cause != REPEAT:
                yield answer
