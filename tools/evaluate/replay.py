"""The gateway's own engine, run over a log. Every score and every replay comes from here."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edge_agent.assets.asset import Outcome
from edge_agent.assets.columns import Cell, Columns
from edge_agent.assets.commands import REFUSED
from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import Site
from firmware_py.core.arrays import Floats
from tools.common.terminal import with_progress
from tools.data.site_names import under_site_names
from tools.evaluate.script import Script
from tools.evaluate.trace import AssetTrace, TraceRecorder


@dataclass(frozen=True)
class ReplayResult:
    log: Log
    assets: dict[str, AssetTrace]


class Replay:
    """One pass of an engine that has not stepped yet over a log.

    Take one of `steps`, `rows`, `columns` and `run`. `commands` is a file of an operator's
    commands. Without `record` nothing is kept, so that a log of any length needs little memory.
    """

    def __init__(
        self, engine: Engine, log: Log, commands: Path | None = None, record: bool = True
    ) -> None:
        log = under_site_names(log, engine.site, engine)
        self.engine, self.log = engine, log
        self._tags = engine.tags_among(log.tags, f"a column of {log.source}", replaying=True)
        self._script = Script(commands, engine.assets, log.read_time) if commands else None
        recorded = engine.assets if record else {}
        self._recorders = {name: TraceRecorder(asset) for name, asset in recorded.items()}
        self._columns = {name: Columns(asset) for name, asset in engine.assets.items()}
        self.alarms_raised = 0
        self.warnings: list[str] = []

    @property
    def column_names(self) -> list[str]:
        names = [name for columns in self._columns.values() for name in columns.names]
        return [*names, *self.engine.computed_names]

    def steps(self) -> Iterator[tuple[float, list[Outcome]]]:
        """Each row's time, and the assets that stepped at it."""
        log, script = self.log, self._script
        if script:
            self.warnings += script.outside(log)
        for time, values in with_progress(log.rows(self._tags), len(log.time), "replaying"):
            if script:
                self._give_commands(script, time)
            outcomes = self.engine.step(time, values)
            for outcome in outcomes:
                if outcome.events:
                    self.alarms_raised += sum(event.kind == "alarm" for event in outcome.events)
                if self._recorders:
                    self._recorders[outcome.asset.name].add(time, outcome)
            yield time, outcomes

    def _give_commands(self, script: Script, time: float) -> None:
        for answer in script.give(time):
            if recorder := self._recorders.get(str(answer.asset)):
                recorder.events.append(answer)
            if answer.kind == REFUSED:
                self.warnings.append(f"at {self.log.stamp(time)}, {answer.detail}")

    def rows(self) -> Iterator[list[Cell]]:
        """For each row of the log, its time and then a cell for each of `column_names`."""
        for time, outcomes in self.steps():
            stepped = {outcome.asset.name: outcome for outcome in outcomes}
            cells: list[Cell] = [time]
            for name, columns in self._columns.items():
                cells += columns.cells(stepped.get(name))
            if self.engine.computed_names:
                cells += self.engine.computed().values()
            yield cells

    def columns(self) -> dict[str, Floats | list[str]]:
        """What `plantwatch replay` writes, less the time."""
        _, *columns = zip(*self.rows(), strict=True)
        return {
            name: list(cells) if isinstance(cells[0], str) else np.array(cells, dtype=float)
            for name, cells in zip(self.column_names, columns, strict=True)
        }

    def run(self) -> ReplayResult:
        for _ in self.steps():
            pass
        return self.result()

    def result(self) -> ReplayResult:
        """Of a pass that has ended."""
        traces = {name: recorder.trace() for name, recorder in self._recorders.items()}
        return ReplayResult(self.log, traces)


def replay(site: Site, log: Log, commands: Path | None = None) -> ReplayResult:
    return Replay(Engine(site), log, commands).run()
