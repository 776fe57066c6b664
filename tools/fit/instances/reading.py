"""From a wide log, and perhaps a lab's own file, to each machine's usable rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from edge_agent.assets.derived import source_of
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.instances import named
from edge_agent.site.lab import sampled_at_tag
from tools.data.derived import with_derived
from tools.data.lab_file import LabFile, NoSuchQuantity, with_arrivals, with_results
from tools.data.lab_results import results_in
from tools.data.lab_sites import reading_the_file
from tools.fit.diagnosis.rows import roles
from tools.fit.instances.layout import MachineColumns, find_layout
from tools.fit.instances.machines import Machines, running_rows
from tools.fit.instances.pooling import pooled
from tools.fit.options import LabOptions
from tools.fit.stand_ins import with_rates_and_angles

_FEWEST_ROWS = 20  # of a machine, for offsets that mean anything
_MOST_NAMED = 8


def machines_in(
    log: Log, options: Any, lab: LabFile | None, notes: list[str], warnings: list[str]
) -> tuple[Log, Machines]:
    """Also the chosen rows of the wide log, with the lab's results in it."""
    of_lab, running = isinstance(options, LabOptions), options.running
    if lab and not of_lab:
        raise InputError("--lab has no use in a diagnosis of --instances")
    if options.range and not of_lab:
        raise InputError("--range is of the lab's results, and this asset takes none")
    tags = [*options.tags(), *([running.tag] if running else [])]
    tags = [source_of(tag) or tag for tag in tags if not (lab and tag == options.reference)]
    every_tag = not of_lab and not options.signals
    layout = find_layout(log, options.instances, [*dict.fromkeys(tags)], every_tag, warnings)
    shared = f"; shared by all: {', '.join(layout.shared)}" if layout.shared else ""
    notes.append(
        f"{log.source}: {len(layout.instances)} machines, {some(layout.instances)}{shared}"
    )
    if lab:
        log, layout, options = _with_lab_file(log, layout, options, lab, warnings)
    if of_lab and options.reference not in layout.own:
        raise InputError("--reference: with --instances, each machine needs lab results of its own")
    log = options.selection.of(log, warnings)
    logs = {instance: layout.log_of(log, instance) for instance in layout.instances}
    longest = max(logs.values(), key=lambda own: len(own.time))
    longest, options = with_rates_and_angles(longest, options, None, notes)
    for instance in layout.instances:
        try:
            logs[instance] = _usable_rows(with_derived(logs[instance], longest.tags), options)
        except InputError as error:
            why = str(error).removeprefix(f"{log.source}: ")
            warnings.append(f"{instance} will learn its offsets on the gateway: {why}")
            del logs[instance]
    if len(logs) < 2:
        raise InputError(f"{log.source}: under two machines have enough data; {warnings[-1]}")
    if not of_lab:
        options = _with_roles(logs, longest.tags, options, warnings)
    return log, Machines(layout, logs, options)


def some(names: tuple[str, ...]) -> str:
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")


def _with_lab_file(
    log: Log, layout: MachineColumns, options: Any, lab: LabFile, warnings: list[str]
) -> tuple[Log, MachineColumns, Any]:
    """The file names each machine's quantity as the log names its tags."""
    tag, drawn = options.reference, sampled_at_tag(options.reference)
    template, absent = options.instances.replace("{tag}", tag), []
    for instance in layout.instances:
        own = named(template, instance)
        try:
            results = with_arrivals(lab.results(own, log.dated, [], warnings), lab.source, warnings)
            log = with_results(log, own, results, lab.source, [])
        except NoSuchQuantity as error:
            absent.append(error)
            empty = np.full((len(log.time), 2), np.nan)
            tags, values = (*log.tags, own, sampled_at_tag(own)), np.hstack([log.values, empty])
            log = replace(log, tags=tags, values=values)
    if len(absent) == len(layout.instances):
        raise absent[0]
    layout = replace(layout, own={**layout.own, tag: template, drawn: sampled_at_tag(template)})
    if rival := options.against:
        assets = {name: reading_the_file(asset) for name, asset in rival.assets.items()}
        options = replace(options, against=replace(rival, assets=assets))
    return log, layout, replace(options, sampled_at=drawn, delay=None)


def _usable_rows(log: Log, options: Any) -> Log:
    """Raises InputError, with the reason why the machine cannot be fitted on."""
    if len(log.time) < _FEWEST_ROWS or len((log := running_rows(log, options)).time) < _FEWEST_ROWS:
        raise InputError(f"it runs in under {_FEWEST_ROWS} rows")
    if empty := [tag for tag in options.tags() if np.isnan(log.column(tag)).all()]:
        raise InputError(f"it has no value of {empty[0]}")
    if isinstance(options, LabOptions):
        tag, (low, high) = str(options.reference), options.range or (-np.inf, np.inf)
        results = log.column(tag)
        results[(results < low) | (results > high)] = np.nan
        if not len(results_in(log, tag, options.sampled_at, options.delay or 0.0)):
            raise InputError("it has no lab result")
    return log


def _with_roles(
    logs: Mapping[str, Log], tags: tuple[str, ...], options: Any, warnings: list[str]
) -> Any:
    """A tag that differs only from machine to machine is as constant as any other."""
    first = next(iter(logs.values()))
    means = {
        name: np.nansum(log.values, axis=0) / np.maximum(np.isfinite(log.values).sum(axis=0), 1)
        for name, log in logs.items()
    }
    usual = np.mean(list(means.values()), axis=0)
    centred = pooled(logs, first.tags, {name: mean - usual for name, mean in means.items()})
    if not options.signals:  # a counter or an angle has given way to its stand-ins
        values = np.column_stack([centred.column(tag) for tag in tags])
        centred = replace(centred, tags=tags, values=values)
    named = list(options.signals), list(options.inputs)
    signals, inputs = roles(centred, *named, warnings, options.batch_tags)
    return replace(options, signals=signals, inputs=inputs)
