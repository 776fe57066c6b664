"""`replay --commands`: an operator's commands, each given when the log reaches its time."""

import json
import math
import re
from collections import deque
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from edge_agent.assets.asset import Asset
from edge_agent.assets.commands import addressee, carry_out, parse
from edge_agent.common.durations import parse_duration
from edge_agent.common.errors import InputError
from edge_agent.common.text import read_text
from edge_agent.common.tidy_log import Log
from edge_agent.uplink.messages import AnyCommand, Event

_MOST_MIB = 16
_EXAMPLE = '{"time": ..., "command": "relearn", "asset": "pump"}'
_TIMES = ("sampled_at", "expires")
_KINDS = {
    "float": "a number", "int": "a whole number", "str": "text", "bool": "true or false",
    "null": "nothing", "array": "a list", "object": "an object",
}  # fmt: skip


class Script:
    """`seconds` reads a time as the log's are read, and raises ValueError."""

    def __init__(
        self, path: Path, assets: Mapping[str, Asset], seconds: Callable[[str], float]
    ) -> None:
        self._assets, self._seconds = assets, seconds
        timed = []
        for number, line in enumerate(read_text(path, _MOST_MIB).rstrip("\x1a").splitlines(), 1):
            try:
                timed += [self._read(line)] if line.strip() else []
            except (ValueError, RecursionError) as error:
                raise InputError(f"{path}: line {number}: {error}") from None
        self.waiting = deque(sorted(timed, key=lambda pair: pair[0]))

    def _read(self, line: str) -> tuple[float, AnyCommand]:
        try:
            keys = json.loads(line, object_pairs_hook=_without_repeats, parse_constant=_no_number)
        except json.JSONDecodeError as error:
            raise ValueError(f"is not JSON ({error.msg}); each line is like {_EXAMPLE}") from None
        if not isinstance(keys, dict) or "time" not in keys:
            raise ValueError(f"has no time; each line is like {_EXAMPLE}")
        time = self._seconds(str(keys.pop("time")))
        if not math.isfinite(time):
            raise ValueError("its time is not finite")
        keys |= {key: self._seconds(str(keys[key])) for key in _TIMES if keys.get(key) is not None}
        if isinstance(keys.get("duration"), str):
            keys["duration"] = parse_duration(keys["duration"])
        try:
            command = parse(json.dumps(keys).encode())
        except ValueError as error:
            raise ValueError(_in_plain_words(str(error))) from None
        addressee(command, self._assets)
        return time, command

    def outside(self, log: Log) -> list[str]:
        """Warnings of the waiting commands that are dated before the log, or after it."""
        first, last = log.time[0], log.time[-1]
        early = sum(time < first for time, _ in self.waiting)
        late = sum(time > last for time, _ in self.waiting)
        warnings = [] if self.waiting else ["the file of commands has none"]
        if early:
            warnings.append(
                f"{early} of the commands come before the log's first row, {log.stamp(first)}, "
                f"and are given there; the earliest is dated {log.stamp(self.waiting[0][0])}"
            )
        if late:
            warnings.append(
                f"{late} of the commands come after the log's last row, {log.stamp(last)}"
            )
        return warnings

    def keep_for(self, assets: Collection[str]) -> None:
        """Drop the commands to any others."""
        self.waiting = deque(timed for timed in self.waiting if timed[1].asset in assets)

    def give(self, time: float) -> list[Event]:
        """Carry out those that are due before the row at `time`."""
        answers = []
        while self.waiting and self.waiting[0][0] <= time:
            answers.append(carry_out(self.waiting.popleft()[1], self._assets, time))
        return answers


def _no_number(word: str) -> float:
    raise ValueError(f"{word} is not a number that a command can have")


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    keys: dict[str, object] = {}
    for key, value in pairs:
        if key in keys:
            raise ValueError(f"has the key {key!r:.40} twice")
        keys[key] = value
    return keys


def _in_plain_words(message: str) -> str:
    """The decoder's, such as: Expected `float | null`, got `str` - at `$.value`."""

    def kinds(quoted: re.Match[str]) -> str:
        listed = quoted[1].removesuffix(" | null").split(" | ")
        known = all(kind in _KINDS for kind in listed)
        return " or ".join(_KINDS[kind] for kind in listed) if known else f"'{quoted[1]}'"

    said, _, key = message.partition(" - at `$.")
    said = said.replace("Object missing required field", "it needs the key")
    said = said.replace("Object contains unknown field", "it has the unknown key")
    said = re.sub(
        r"`([^`]*)`", kinds, said.replace("Expected", "expected").replace(", got", ", not")
    )
    return f"{key.rstrip('`')}: {said}" if key else said
