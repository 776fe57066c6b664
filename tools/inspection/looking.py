"""From a log to all that is found in it."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.lab import sampled_at_tag
from firmware_py.core.arrays import Mask
from tools.data.lab_file import LabFile, with_arrivals, with_results
from tools.data.lab_results import results_in
from tools.data.profile import TagProfile, frozen_stretches, gaps, profiles
from tools.data.selection import Moment, Selection, Span
from tools.data.stops import ages, find_stops, settling_time
from tools.inspection.findings import Inspection, LabFindings, Runs
from tools.inspection.patterns import Batches, find_batches, find_regimes
from tools.inspection.relations import moving_together, related_to_lab
from tools.inspection.suggestions import suggest
from tools.inspection.words import duration_flag, flag, lab_file_words, selection_flags

_SPARSE = 0.25  # of the values that most tags have
_IN_EVERY_BATCH = 0.8  # share of the batches


@dataclass(frozen=True, kw_only=True)
class InspectOptions:
    """A field has the name of its flag."""

    reference: str | None = None
    sampled_at: str | None = None
    delay: float | None = None
    from_: Moment | None = None
    to: Moment | None = None
    leave_out: Sequence[Span] = ()

    def __post_init__(self) -> None:
        if self.sampled_at and self.delay is not None:
            raise InputError("give --sampled-at or --delay, and not both")
        if (self.sampled_at or self.delay) and not self.reference:
            raise InputError(f"{'--delay' if self.delay else '--sampled-at'} needs --reference")

    def tags(self) -> list[str]:
        return [tag for tag in (self.reference, self.sampled_at) if tag]


def inspect_log(
    log: Log,
    options: InspectOptions,
    reading: Sequence[str] = ("LOG",),
    lab_file: LabFile | None = None,
) -> Inspection:
    """`reading` is the words of a command line that name the log, and say how to read it."""
    notes, warnings = list[str](), list[str]()
    rows = Selection(options.from_, options.to, options.leave_out)
    whole, log, sampled_at = log, rows.of(log, warnings), options.sampled_at
    if lab_file and not options.reference:
        raise InputError("--lab needs --reference, the name of the quantity in that file")
    if lab_file and (tag := options.reference):
        results = lab_file.results(tag, log.dated, notes, warnings)
        results = with_arrivals(results, lab_file.source, warnings)
        log, lab_words = (
            with_results(log, tag, results, lab_file.source, notes),
            lab_file_words(lab_file),
        )
        found = _look(log, tag, sampled_at_tag(tag), 0.0)
    else:
        if options.reference and not sampled_at and options.delay is None:
            sampled_at = _sampling_times(log, options.reference)
        lab_words = [*flag("--sampled-at", sampled_at), *duration_flag("--delay", options.delay)]
        found = _look(log, options.reference, sampled_at, options.delay or 0.0)
    if not found.runs and not found.batches and log is not whole:
        found = dataclasses.replace(found, runs=_runs_elsewhere(whole, found))
    lab_words = [*flag("--reference", options.reference), *lab_words]
    suggestions = suggest(found, reading, list(selection_flags(rows)), lab_words, warnings)
    return dataclasses.replace(
        found, suggestions=tuple(suggestions), notes=tuple(notes), warnings=tuple(warnings)
    )


def _look(log: Log, reference: str | None, sampled_at: str | None, delay: float) -> Inspection:
    log = dataclasses.replace(log, values=np.asfortranarray(log.values))  # it is read by columns
    tags = profiles(log, [tag for tag in log.tags if tag not in {*log.moments, sampled_at}])
    usual_count = np.median([found.count for found in tags.values()] or [0])
    sparse = [
        tag
        for tag, found in tags.items()
        if found.count < _SPARSE * usual_count and found.kind == "signal"
    ]
    plant = {tag: tags[tag] for tag in tags if tag not in (*sparse, reference)}
    signals = [tag for tag, found in plant.items() if found.kind == "signal"]
    batches = find_batches(log, plant)
    runs = _runs(log, plant, batches)
    steady = runs.age >= runs.settle if runs else np.ones(len(log.time), dtype=bool)
    lab = None
    if reference:
        results = results_in(log, reference, sampled_at, delay)
        drawn = np.searchsorted(log.time, results.drawn, side="right") - 1
        varying = [tag for tag, found in plant.items() if found.varies]
        relations = related_to_lab(log, varying, results[steady[drawn]])
        lab = LabFindings(reference, sampled_at, results, relations)
    before, after = gaps(log)
    return Inspection(
        log=log,
        tags=tags,
        sparse=sparse,
        gaps=list(zip(log.time[before].tolist(), log.time[after].tolist(), strict=True)),
        frozen=_frozen(log, {tag: tags[tag] for tag in signals}, steady),
        runs=runs,
        batches=batches,
        regimes=None if batches else find_regimes(log, plant, steady),
        groups=moving_together(log, signals, steady),
        lab=lab,
    )


def _sampling_times(log: Log, reference: str) -> str | None:
    """The tag that holds, beside each result, a time a little before that of its row."""
    rows = np.flatnonzero(~np.isnan(log.column(reference)))
    rows = rows[np.diff(log.column(reference)[rows], prepend=np.nan) != 0]
    if len(rows) < 3:
        return None
    time = log.time[rows]
    for tag in sorted(log.tags, key=lambda tag: tag not in log.moments):
        late = time - log.column(tag)[rows]
        if tag != reference and np.mean((late >= 0) & (late < np.ptp(time) / 4)) >= 0.9:
            return tag
    return None


def _runs(log: Log, tags: Mapping[str, TagProfile], batches: Batches | None) -> Runs | None:
    names = [tag for tag, found in tags.items() if found.kind in ("signal", "setpoint", "switch")]
    places = [log.tags.index(tag) for tag in names]
    own = dataclasses.replace(log, tags=tuple(names), values=log.values[:, places])
    if not (stops := find_stops(own)):
        return None
    age = ages(log, stops)
    if batches:  # a pause that each batch has is a step of its recipe
        paused = np.logical_or.reduceat(np.isnan(age), batches.starts)
        if paused.mean() >= _IN_EVERY_BATCH and tags[stops.tag].kind != "switch":
            return None
    signals = [tag for tag in names if tags[tag].kind == "signal"]
    causes = [tag for tag in names if tag not in signals]
    return Runs(stops, 0.0 if batches else settling_time(log, age, signals, causes), age)


def _runs_elsewhere(whole: Log, found: Inspection) -> Runs | None:
    """The gateway will meet stops, even if the rows that were chosen for the fit have none."""
    tags = profiles(
        whole, [tag for tag in found.tags if tag in whole.tags and tag not in found.sparse]
    )
    runs = _runs(whole, tags, None)
    if not runs or not ((age := ages(found.log, runs.stops)) >= runs.settle).mean() > 0.5:
        return None
    return dataclasses.replace(runs, age=age, elsewhere=True)


def _frozen(log: Log, signals: Mapping[str, TagProfile], steady: Mask) -> dict[str, list[slice]]:
    """A valve that rests at either end of its travel is not frozen."""
    frozen = {}
    for tag, found in signals.items():
        column = np.where(steady, log.column(tag), np.nan)
        stretches = [
            rows
            for rows in frozen_stretches(column)
            if found.never_rests or found.low < column[rows.start] < found.high
        ]
        if stretches:
            frozen[tag] = stretches
    return frozen
