"""The gateway's own engine, run over a log. Every score and every replay comes from here.

With several `jobs`, assets that feed each other nothing are stepped in forked processes. Each fork
narrows its copy of the replay to its share, and the results are the same as with one.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, fields
from functools import partial
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edge_agent.assets.asset import Outcome
from edge_agent.assets.columns import Cell, Columns
from edge_agent.assets.commands import REFUSED
from edge_agent.assets.engine import Engine
from edge_agent.assets.wiring import ChainLink
from edge_agent.common.tidy_log import Log
from edge_agent.field.standing import standing_name
from edge_agent.site.file import Site
from firmware_py.core.arrays import Floats
from tools.common.forks import zip_in_forks
from tools.common.terminal import with_progress
from tools.data.site_names import under_site_names
from tools.evaluate.script import Script
from tools.evaluate.shares import processes_for, shares_of
from tools.evaluate.trace import AssetTrace, TraceRecorder

_BLOCK_ROWS = 512  # that a fork sends at a time


@dataclass(frozen=True)
class ReplayResult:
    log: Log
    assets: dict[str, AssetTrace]


class _ShareResult(NamedTuple):
    """What a fork sends last. An asset cannot be sent, so its traces are the other fields."""

    traces: dict[str, dict[str, Any]]
    refusals: list[tuple[float, str]]
    alarms_raised: int


class Replay:
    """One pass of an engine that has not stepped yet over a log.

    Take one of `steps`, `rows`, `columns` and `run`. `commands` is a file of an operator's
    commands. Without `record` nothing is kept, so that a log of any length needs little memory.
    `jobs` is the most processes to step in, or None for one a core. Assets that step in a fork
    stay unstepped here, so read what they did from the result, and not from the engine.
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
        self._traces_of_forks: dict[str, AssetTrace] = {}
        self._columns = {name: Columns(asset) for name, asset in engine.assets.items()}
        self._computed = list(engine.computed_names)
        self.alarms_raised = 0
        self._untimely = self._script.outside(log) if self._script else []
        self._refusals: list[tuple[float, str]] = []

    @property
    def warnings(self) -> list[str]:
        refusals = [f"at {self.log.stamp(time)}, {why}" for time, why in sorted(self._refusals)]
        return self._untimely + refusals

    @property
    def column_names(self) -> list[str]:
        names = [name for columns in self._columns.values() for name in columns.names]
        return [*names, *self._computed]

    def steps(self) -> Iterator[tuple[float, list[Outcome]]]:
        """Each row's time, and the assets that stepped at it."""
        log, script = self.log, self._script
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
                self._refusals.append((time, str(answer.detail)))

    def rows(self, jobs: int | None = 1) -> Iterator[Sequence[Cell]]:
        """For each row of the log, its time and then a cell for each of `column_names`."""
        if not (shares := _shares([self], jobs)):
            return self._own_rows()
        sent = [key for _, share in shares for key in self._cell_keys(share)]
        places = {key: place for place, key in enumerate(sent)}
        in_order = itemgetter(*(places[key] for key in self._cell_keys(self.engine.wiring.order)))
        return (in_order([*chain(*parts)]) for parts in _in_forks(shares, with_cells=True))

    def _own_rows(self) -> Iterator[list[Cell]]:
        for time, outcomes in self.steps():
            stepped = {outcome.asset.name: outcome for outcome in outcomes}
            cells: list[Cell] = [time]
            for name, columns in self._columns.items():
                cells += columns.cells(stepped.get(name))
            if self._computed:
                cells += map(self.engine.computed().__getitem__, self._computed)
            yield cells

    def columns(self, jobs: int | None = 1) -> dict[str, Floats | list[str]]:
        """What `plantwatch replay` writes, less the time."""
        _, *columns = zip(*self.rows(jobs), strict=True)
        return {
            name: list(cells) if isinstance(cells[0], str) else np.array(cells, dtype=float)
            for name, cells in zip(self.column_names, columns, strict=True)
        }

    def run(self) -> ReplayResult:
        return run_together([self])[0]

    def result(self) -> ReplayResult:
        """Of a pass that has ended."""
        traces = {name: recorder.trace() for name, recorder in self._recorders.items()}
        return ReplayResult(self.log, traces | self._traces_of_forks)

    def _cell_keys(self, share: Sequence[ChainLink]) -> list[tuple[ChainLink | None, int]]:
        """What tells the cells of a share's row apart, as two columns may have one name."""
        links = set(share)
        widths = {ChainLink("assets", name): len(own.names) for name, own in self._columns.items()}
        widths |= {ChainLink("computed", name): 1 for name in self._computed}
        cells = [(link, i) for link, width in widths.items() if link in links for i in range(width)]
        return [(None, 0), *cells]

    def _narrow(self, share: Sequence[ChainLink]) -> None:
        """In a fork: forget all that is not of this share."""
        self.engine.step_only(share)
        wiring = self.engine.wiring
        read = {tag for link in wiring.order for tag in wiring.needs[link]}
        read.update([standing_name(tag) for tag in read])
        self._tags = [tag for tag in self._tags if tag in read]
        assets = {name for table, name in share if table == "assets"}
        self._recorders = {name: own for name, own in self._recorders.items() if name in assets}
        self._columns = {name: own for name, own in self._columns.items() if name in assets}
        self._computed = [name for name in self._computed if ChainLink("computed", name) in share]
        if self._script:
            self._script.keep_for(assets)

    def _do_share(self, share: Sequence[ChainLink], with_cells: bool) -> Iterator[Any]:
        """In a fork: blocks with an entry for each row of the log, and then the result."""
        self._narrow(share)
        rows = self._own_rows() if with_cells else (None for _ in self.steps())
        while block := list(islice(rows, _BLOCK_ROWS)):
            yield block
        sendable = [field.name for field in fields(AssetTrace) if field.name != "asset"]
        traces = {
            name: {field: getattr(trace, field) for field in sendable}
            for name, trace in self.result().assets.items()
        }
        yield _ShareResult(traces, self._refusals, self.alarms_raised)

    def _adopt(self, result: _ShareResult) -> None:
        for name, arrays in result.traces.items():
            self._traces_of_forks[name] = AssetTrace(self.engine.assets[name], **arrays)
        self._refusals += result.refusals
        self.alarms_raised += result.alarms_raised


_Shares = list[tuple[Replay, list[ChainLink]]]


def _shares(replays: Sequence[Replay], jobs: int | None) -> _Shares:
    """There are none if all the work is for this process."""
    steps = sum(len(own.log.time) * len(own.engine.assets) for own in replays)
    if (processes := processes_for(jobs, steps)) == 1:
        return []
    most = processes // len(replays)
    shares = [(own, share) for own in replays for share in shares_of(own.engine, own.log, most)]
    return shares if len(shares) > 1 else []


def _in_forks(shares: _Shares, with_cells: bool) -> Iterator[tuple[Any, ...]]:
    """For each row of the log, what each share made of it."""

    def rows() -> Iterator[tuple[Any, ...]]:
        works = [partial(own._do_share, share, with_cells) for own, share in shares]
        with closing(zip_in_forks(works)) as sent:
            for items in sent:
                if not isinstance(items[0], _ShareResult):
                    yield from zip(*items, strict=True)
                    continue
                for (own, _), result in zip(shares, items, strict=True):
                    own._adopt(result)

    return with_progress(rows(), len(shares[0][0].log.time), "replaying")


def run_together(replays: Sequence[Replay], jobs: int | None = 1) -> list[ReplayResult]:
    """Replays of logs of the same length."""
    if shares := _shares(replays, jobs):
        passes = _in_forks(shares, with_cells=False)
    else:
        passes = chain.from_iterable(own.steps() for own in replays)
    for _ in passes:
        pass
    return [own.result() for own in replays]


def replay(site: Site, log: Log, commands: Path | None = None) -> ReplayResult:
    return Replay(Engine(site), log, commands).run()
