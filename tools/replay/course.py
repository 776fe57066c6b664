"""The gateway's engine run over a log, and what each asset did in it as arrays."""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edge_agent.assets.asset import Asset, Outcome
from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import Log
from edge_agent.site.families import AssetConfig
from edge_agent.site.file import Site
from edge_agent.uplink.messages import Event
from firmware_py.core.arrays import Floats
from tools.common.terminal import with_progress
from tools.replay.episodes import Record


def rows_for(engine: Engine, log: Log) -> Iterable[tuple[float, dict[str, float]]]:
    """Each row's time, and the new values in it that the engine takes."""
    tags = engine.tags_among(log.tags, f"a column of {log.source}", replaying=True)
    return with_progress(log.rows(tags), len(log.time), "replaying")


def replayed(engine: Engine, log: Log) -> Iterator[tuple[float, list[Outcome]]]:
    """Each row's time, and the assets that stepped at it."""
    return ((time, engine.step(time, values)) for time, values in rows_for(engine, log))


@dataclass(frozen=True)
class Course:
    """One asset over a whole log. The arrays have a row for each of its steps."""

    asset: Asset
    time: Floats
    mean: Floats
    sd: Floats
    readings: Floats
    predicted: Floats
    innovations: Floats
    status: Floats
    events: list[Event]
    record: Record | None = None  # of its diagnosis


class Recorder:
    """Keeps every step of a replay."""

    def __init__(self, engine: Engine) -> None:
        self._assets = engine.assets
        self._rows = {name: array("d") for name in engine.assets}
        self._events: dict[str, list[Event]] = {name: [] for name in engine.assets}
        self._records = {n: Record(a) for n, a in engine.assets.items() if a.config.diagnosis}

    def add(self, time: float, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            self._events[outcome.asset.name] += outcome.events
            if record := self._records.get(outcome.asset.name):
                record.add(time, outcome)
            if r := outcome.report:
                parts = (r.estimate.mean, r.estimate.sd, r.readings, r.predicted, r.innovations)
                row = np.concatenate(([time], *parts, r.status))
                self._rows[outcome.asset.name].frombytes(row.tobytes())

    def note(self, event: Event) -> None:
        """One that no step made."""
        self._events[str(event.asset)].append(event)

    def courses(self) -> list[Course]:
        return [self._course(name) for name in self._assets]

    def _course(self, name: str) -> Course:
        asset = self._assets[name]
        widths = [1, *[len(asset.outputs)] * 2, *[len(asset.sources)] * 4]
        table = np.frombuffer(self._rows[name]).reshape(-1, sum(widths))
        time, mean, sd, readings, predicted, innovations, status = np.split(
            table, np.cumsum(widths)[:-1], axis=1
        )
        told = self._events[name], self._records.get(name)
        return Course(asset, time[:, 0], mean, sd, readings, predicted, innovations, status, *told)


def course_of(asset: AssetConfig, log: Log, name: str = "asset", folder: Path = Path()) -> Course:
    """`folder` holds the asset's model file, if it has one."""
    engine = Engine(Site(folder / "site.toml", "", None, None, None, {}, {name: asset}))
    recorder = Recorder(engine)
    for time, outcomes in replayed(engine, log):
        recorder.add(time, outcomes)
    return recorder.courses()[0]
