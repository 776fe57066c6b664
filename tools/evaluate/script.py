"""`replay --commands`: an operator's commands, each given when the log reaches its time."""

import json
import math
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path

from edge_agent.assets.asset import Asset
from edge_agent.assets.commands import addressee, carry_out, parse
from edge_agent.common.errors import InputError
from edge_agent.common.text import read_text
from edge_agent.uplink.messages import AnyCommand, Event

_MOST_MIB = 16
_EXAMPLE = '{"time": ..., "command": "relearn", "asset": "pump"}'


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
        self.waiting = deque(sorted(timed, key=lambda each: each[0]))

    def _read(self, line: str) -> tuple[float, AnyCommand]:
        try:
            keys = json.loads(line)
        except json.JSONDecodeError as error:
            raise ValueError(f"is not JSON ({error.msg}); each line is like {_EXAMPLE}") from None
        if not isinstance(keys, dict) or "time" not in keys:
            raise ValueError(f"has no time; each line is like {_EXAMPLE}")
        time = self._seconds(str(keys.pop("time")))
        if not math.isfinite(time):
            raise ValueError("its time is not finite")
        if "sampled_at" in keys:
            keys["sampled_at"] = self._seconds(str(keys["sampled_at"]))
        command = parse(json.dumps(keys).encode())
        addressee(command, self._assets)
        return time, command

    def give(self, time: float) -> list[Event]:
        """Carry out those that are due before the row at `time`."""
        answers = []
        while self.waiting and self.waiting[0][0] <= time:
            answers.append(carry_out(self.waiting.popleft()[1], self._assets, time))
        return answers
