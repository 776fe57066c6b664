"""The rows of a log that a diagnosis learns from, and which of its columns are what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis.knowledge import SETTLING_STEPS
from tools.data.grid import held, on_grid
from tools.fit.diagnosis.settings import DEFAULTS, FitSettings
from tools.fit.diagnosis.trace import ages_of
from tools.fit.diagnosis.visits import Visits
from tools.fit.moments import finest_step

FEWEST_ROWS, MOST_SIGNALS = 100, 150
_SET_POINT = re.compile(r"(^|[\W_])(sp|set|set[\W_]?point|soll\w*)$", re.IGNORECASE)
_SELDOM = 0.04  # of rows, in which a set point or a switch changes at the most
_SLIVER = 1e-4
_FEW_VALUES = 10  # as a switch or a mode has
_DETERMINED = 0.01  # of a column's variance, that the others leave unexplained


@dataclass(frozen=True)
class Rows:
    """One a step, with none for a gap. An input keeps its last value, and a reading may be NaN."""

    time: Floats
    readings: Floats
    inputs: Floats
    after_gap: Mask
    rounding_sd: Floats  # of each reading
    visits: Visits | None = None
    aside: Floats | None = None  # each row's inputs less the centre of its regime, if it has one

    @classmethod
    def of(
        cls,
        log: Log,
        names: tuple[str, ...],
        inputs: tuple[str, ...],
        batch: str | None = None,
        phase: str | None = None,
        closing: Sequence[float] = (),
        settings: FitSettings = DEFAULTS,
    ) -> "Rows":
        """A batch also ends with a visit to the phase `closing`."""
        grid = on_grid(log, (*names, *inputs, batch, phase), longest_gap=1)
        readings, drive = grid.values[:, : len(names)], held(grid.values[:, len(names) :])
        drive[:, -2:][:, [not batch, not phase]] = 0.0
        kept = ~np.isnan(readings).all(axis=1) & ~np.isnan(drive).any(axis=1)
        step, readings, drive = grid.step[kept], readings[kept], drive[kept]
        visits = None
        if (batch or phase) and len(step):
            batches, values = drive[:, -2:].T
            if len(closing):
                batches = np.cumsum(np.diff(1 * np.isin(values, closing), prepend=0) < 0) * 1.0
            visits = Visits.of(step, batches, values, settings.whole_visit)
        return cls(
            time=grid.time[kept],
            readings=readings,
            inputs=drive[:, :-2],
            after_gap=np.diff(step, prepend=-np.inf) > SETTLING_STEPS,
            rounding_sd=np.array([finest_step(column) for column in readings.T]) / np.sqrt(12),
            visits=visits,
        )

    @property
    def conditions(self) -> Floats:
        """The inputs as `Levels` has them."""
        return self.inputs if self.aside is None else np.hstack([self.inputs, self.aside])

    @property
    def settled(self) -> Mask:
        return ages_of(self.after_gap) > SETTLING_STEPS

    def only(self, kept: Mask) -> "Rows":
        """What is left out becomes a gap."""
        if kept.all():
            return self
        after_gap = self.after_gap | ~np.roll(kept, 1)
        own = self.time[kept], self.readings[kept], self.inputs[kept], after_gap[kept]
        return Rows(*own, self.rounding_sd, self.visits and self.visits.only(kept))

    @cached_property
    def least_sd(self) -> Floats:
        """No model leaves less of a reading than its rounding, or than a sliver of its spread."""
        sd = np.nanstd(self.readings, axis=0)
        return np.clip(self.rounding_sd, _SLIVER * sd, sd)

    def is_enough(self) -> bool:
        """Whether every signal has values to learn from, and they vary."""
        counts = np.count_nonzero(~np.isnan(self.readings[self.settled]), axis=0)
        if np.count_nonzero(self.settled) < FEWEST_ROWS // 2 or counts.min() < FEWEST_ROWS // 5:
            return False
        return bool((np.nanmax(self.readings, axis=0) > np.nanmin(self.readings, axis=0)).all())


def roles(
    log: Log, signals: list[str], inputs: list[str], warnings: list[str], others: Sequence[str] = ()
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The signals to watch, and the inputs. The `others` are neither."""
    every = [tag for tag in log.tags if tag not in log.moments and not tag.startswith("truth.")]
    varying, guessed, unused = [], [], []
    for tag in signals or [tag for tag in every if tag not in (*inputs, *others)]:
        values = log.column(tag)[~np.isnan(log.column(tag))]
        if not signals and len(values) and _SET_POINT.search(tag):
            guessed.append(tag)
        elif len(values) < FEWEST_ROWS // 4 or not np.ptp(values):
            unused.append(tag)
        else:
            varying.append(tag)
    if len(varying) + len(guessed) + len(inputs) <= MOST_SIGNALS and not signals:
        guessed += _seldom_changing(log, varying)
    names = tuple(tag for tag in varying if tag not in guessed)
    warnings += [
        f"{tag} is taken as an input or set point; name it in --signals if not" for tag in guessed
    ]
    if unused:
        warnings.append(f"left out, as they are constant or nearly empty: {', '.join(unused)}")
    if not names or len(names) + len(guessed) + len(inputs) > MOST_SIGNALS:
        raise InputError(
            f"{log.source}: has {len(names)} signals that change; choose 1 to {MOST_SIGNALS} "
            "with --signals"
        )
    return names, (*inputs, *guessed)


def _seldom_changing(log: Log, tags: list[str]) -> list[str]:
    """An input is free. So a column of many values that the others determine is not one."""
    if not tags:
        return []
    table = np.column_stack([log.column(tag) for tag in tags])
    standard = np.nan_to_num((held(table) - np.nanmean(table, axis=0)) / np.nanstd(table, axis=0))
    gram = standard.T @ standard / len(table) + 1e-5 * np.eye(len(tags))
    determined = 1 / np.linalg.inv(gram).diagonal() < _DETERMINED
    seldom = []
    for tag, column, follows in zip(tags, table.T, determined, strict=True):
        values = column[~np.isnan(column)]
        is_free = not follows or len(np.unique(values)) <= _FEW_VALUES
        if is_free and np.mean(np.diff(values) != 0) < _SELDOM:
            seldom.append(tag)
    return seldom
