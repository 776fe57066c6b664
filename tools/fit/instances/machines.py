"""The machines of a wide log, each with its own rows, and one model fitted to them all."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from edge_agent.assets.derived import source_of
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.base import OffsetsConfig
from edge_agent.site.families.offsets import offsets_json
from edge_agent.site.instances import PLACEHOLDER, named
from firmware_py.core.arrays import Floats, Integers
from tools.data.derived import with_derived
from tools.data.grid import held
from tools.data.lab_results import Results, results_in
from tools.data.model import Model
from tools.fit.instances.layout import MachineColumns
from tools.fit.instances.peers import PeerReview, compare_machines
from tools.fit.instances.pooling import by_machine, pooled
from tools.fit.instances.regression import Observations
from tools.fit.linear import smoothed
from tools.fit.options import LabOptions
from tools.fit.result import Fit
from tools.fit.stops import while_running

_OFFSETS_FILE = "offsets.json"
_LAG_STEPS, _LAG_STEPS_OF_MANY, _MANY_INPUTS = (3, 12, 48), (12,), 50
_FEWEST_BATCHES = 4
_MOST_POOLED_ROWS = 200_000  # of a diagnosis, which would otherwise keep only the last machines


@dataclass(frozen=True)
class Shared:
    """A model of the average machine, and how each machine stands to it."""

    fit: Fit  # of the family, on the pooled log
    review: PeerReview
    model: Model  # with its instances, their tags and their offsets


@dataclass(frozen=True)
class Machines:
    """`options` name every tag that is read, by the model's names."""

    layout: MachineColumns
    logs: Mapping[str, Log]  # of each while it ran, under the model's names
    options: Any

    @property
    def of_lab(self) -> bool:
        return isinstance(self.options, LabOptions)

    @property
    def targets(self) -> list[str]:
        """The tags that have offsets."""
        return [self.options.reference] if self.of_lab else list(self.options.signals)

    @property
    def inputs(self) -> list[str]:
        """Of the regression. A phase or a grade has a level of its own, as an input gives."""
        return [*self.options.inputs, *filter(None, [getattr(self.options, "phase", None)])]

    @cached_property
    def marker(self) -> str:
        """The tag that changes with each batch or phase, if every machine has several of those."""
        tag = "" if self.of_lab else self.options.batch or self.options.phase or ""
        often = tag and all(len(_changes(log, tag)) > _FEWEST_BATCHES for log in self.logs.values())
        return tag if often else ""

    def before(self, ends: Mapping[str, float]) -> "Machines":
        logs = {
            name: log.part(log.time < ends.get(name, math.inf)) for name, log in self.logs.items()
        }
        return replace(self, logs=logs)

    def results(self, instance: str) -> Results:
        lab = self.options
        return results_in(self.logs[instance], lab.reference, lab.sampled_at, lab.delay or 0.0)

    def lagged_inputs(self, instance: str) -> Floats:
        """(rows, lags, P). An input stands at its mean until its first value."""
        inputs = _filled(self.logs[instance], self.inputs)
        lags = _LAG_STEPS_OF_MANY if inputs.shape[1] > _MANY_INPUTS else _LAG_STEPS
        slower = [smoothed(inputs, math.exp(-1 / steps)) for steps in lags if inputs.size]
        return np.stack([inputs, *slower], axis=1)

    def observations(self, instance: str) -> Observations:
        log, inputs = self.logs[instance], self.lagged_inputs(instance)
        for tag in (*self.targets, *self.options.inputs):
            if np.isnan(log.column(tag)).all():
                raise InputError(f"{log.source}: {instance} has no value of {tag}")
        if not self.of_lab:
            whole = slice(*_changes(log, self.marker)[[0, -1]]) if self.marker else slice(None)
            return Observations(inputs[whole], _filled(log, self.targets)[whole])
        if not len(results := self.results(instance)):
            raise InputError(f"{log.source}: {instance} has no lab result")
        rows = np.searchsorted(log.time, results.drawn, "right") - 1
        return Observations(inputs[rows], results.value[:, None])

    def template(self, tag: str) -> str:
        """The site's tag for a name of the model's."""
        if tag not in self.layout.own and (source := source_of(tag)) in self.layout.own:
            return self.layout.template(str(source)) + tag.removeprefix(str(source))
        return self.layout.template(tag)

    def fitted(self, fit: Callable[..., Fit], suspects: Collection[str] = ()) -> Shared:
        """Machines that differ from their peers, as `suspects` do, do not shape the model."""
        options, seen = self.options, {name: self.observations(name) for name in self.logs}
        review = compare_machines(seen, self.targets, self.inputs, self.of_lab, suspects)
        review = replace(review, peers=replace(review.peers, marker=self.marker))
        peers = [name for name in self.logs if name not in {*suspects, *review.differing}]
        most = None if self.of_lab else -(_MOST_POOLED_ROWS // len(peers))
        logs = {name: self.logs[name].part(slice(most, None)) for name in peers}
        times = [options.sampled_at] if self.of_lab and options.sampled_at else []
        plain = replace(
            options,
            name=named(options.name, "average"),
            **dict.fromkeys(("running", "settle", "from_", "to", "range", "against")),
            instances=None,
            leave_out=(),
        )
        if not self.of_lab:
            plain = replace(plain, fault=[self._of_average(run, review) for run in options.fault])
        try:
            average = fit(pooled(logs, self.targets, review.offsets, times), plain, None)
        except InputError as error:
            raise InputError(by_machine(str(error))) from None
        return Shared(average, review, self._for_all(average.model, review))

    def _of_average(self, run: Any, review: PeerReview) -> Any:
        """A log of a fault has the columns of one machine, whose offsets are taken out."""
        there = [
            instance
            for instance in self.logs
            if all(named(own, instance) in run.log.tags for own in self.layout.own.values())
        ]
        if len(there) != 1:
            raise InputError(
                f"{run.log.source}: with --instances, a fault's log must have the columns of just "
                f"the machine that had the fault, and this has those of {len(there)}"
            )
        log = running_rows(self.layout.log_of(run.log, there[0]), self.options)
        return replace(run, log=pooled({there[0]: log}, self.targets, review.offsets))

    def _for_all(self, average: Model, review: PeerReview) -> Model:
        asset, replaced = average.asset, msgspec.structs.replace
        signals = asset.build_estimator(average.folder).signals
        read = (*signals.readings, *signals.inputs)
        running, lab = self.options.running_for(None), asset.reference
        if lab:
            drawn = lab.sampled_at and self.template(lab.sampled_at)
            lab = replaced(
                lab, tag=self.template(lab.tag), sampled_at=drawn, range=self.options.range
            )
        asset = replaced(
            asset,
            instances=self.layout.instances,
            tags={tag: own for tag in read if (own := self.template(tag)) != tag},
            offsets=OffsetsConfig(file=_OFFSETS_FILE),
            running=running and replaced(running, tag=self.template(running.tag)),
            reference=lab,
            fitted=None,
        )
        offsets = offsets_json(*review.of(signals.readings or None, signals.outputs))
        return Model(self.options.name, asset, {**average.files, _OFFSETS_FILE: offsets})


def template_name(name: str) -> str:
    return name if PLACEHOLDER in name else f"{name}_{PLACEHOLDER}"


def running_rows(log: Log, options: Any) -> Log:
    """With the tags that are derived. Raises InputError if the machine never runs."""
    log, running = with_derived(log, options.tags()), options.running_for(None)
    return while_running(log, running) if running else log


def _changes(log: Log, tag: str) -> Integers:
    """The rows at which the tag has another value than before."""
    return np.flatnonzero(np.abs(np.diff(held(log.column(tag)[:, None])[:, 0])) > 0) + 1


def _filled(log: Log, tags: Collection[str]) -> Floats:
    if not tags:
        return np.zeros((len(log.time), 0))
    values = held(np.column_stack([log.column(tag) for tag in tags]))
    known = ~np.isnan(values)
    means = np.sum(values, axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
    return np.where(known, values, means)
