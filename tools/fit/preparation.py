"""What happens to a log before any family's fit, and to the model after it.

The results in a lab's own file join the log, a counter gives way to its rate, and an angle to its
sine and cosine. The commands and the Python API both go through `prepared_fit`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import msgspec
import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.lab import ReferenceConfig, sampled_at_tag
from tools.data.derived import with_derived
from tools.data.lab_file import (
    LabFile,
    with_arrivals,
    with_results,
    with_true_values,
)
from tools.data.lab_results import results_in
from tools.data.lab_sites import with_lab_file
from tools.data.model import Model
from tools.fit.job import wanted_tags
from tools.fit.options import FitOptions, LabOptions
from tools.fit.result import Fit
from tools.fit.rows import references_of
from tools.fit.stand_ins import with_rates_and_angles

Options = TypeVar("Options", bound=FitOptions)
FitFunction = Callable[[Log, Options, Model | None], Fit]


def prepared_fit(
    fit: FitFunction[Options],
    log: Log,
    options: Options,
    base: Model | None = None,
    lab: LabFile | None = None,
    reference: str | None = None,
) -> Fit:
    """`reference` is the lab file's name for the quantity of the base's `reference`."""
    if options.instances:
        from tools.fit.instances import fit_instances

        return fit_instances(fit, log, options, base, lab)
    notes, warnings = list[str](), list[str]()
    log = with_derived(log, wanted_tags(options, base))
    log, options = with_rates_and_angles(log, options, base, notes)
    own = base.asset.reference if base else None
    if reference and not lab:
        raise InputError("--reference names a quantity in the lab's file, so it needs --lab")
    if lab and isinstance(options, LabOptions):
        log, options = _with_results(log, options, lab, notes, warnings)
    elif lab:
        log, base = _with_references(log, options, base, lab, reference, notes, warnings)
    if lab and options.against and any(a.reference for a in options.against.assets.values()):
        quantity = options.reference if isinstance(options, LabOptions) else reference
        log, options = _with_rivals_results(log, options, lab, quantity)
    result = fit(log, options, base)
    if lab:
        result = replace(result, model=_taking_commands(result.model, log, own))
    return replace(
        result, notes=(*notes, *result.notes), warnings=(*dict.fromkeys(warnings), *result.warnings)
    )


def _with_results(
    log: Log, options: Any, lab: LabFile, notes: list[str], warnings: list[str]
) -> tuple[Log, Any]:
    if not (tag := options.reference):
        raise InputError("--lab needs --reference, the name of the quantity in that file")
    results = with_arrivals(lab.results(tag, log.dated, notes, warnings), lab.source, warnings)
    log = with_results(log, tag, results, lab.source, notes)
    return log, replace(options, sampled_at=sampled_at_tag(tag), delay=None)


def _with_references(
    log: Log,
    options: FitOptions,
    base: Model | None,
    lab: LabFile,
    reference: str | None,
    notes: list[str],
    warnings: list[str],
) -> tuple[Log, Model | None]:
    """For a fit that has no lab of its own: the true values of `--states`, and the base's lab."""
    own = base.asset.reference if base else None
    columns = references_of(getattr(options, "states", ())).values()
    if own and own.tag in columns:
        raise InputError(
            f"--states: '{own.tag}' is the asset's `reference` too, so the trial would be told the "
            "values that it is scored on; take that table out of the site file for the fit"
        )
    absent = [column for column in columns if column not in log.tags]
    if not absent and not own:
        raise InputError(
            "--lab has no use here: it gives the columns of --states that the log lacks, or the "
            "results of an asset of --site that has a `reference`"
        )
    for column in absent:
        results = lab.results(column, log.dated, notes, warnings)
        log = with_true_values(log, column, results, lab.source, notes)
    if base and own:
        log, (site,) = with_lab_file(log, [base.site()], lab, reference, notes, warnings)
        base = replace(base, asset=site.assets[base.name])
    return log, base


def _with_rivals_results(
    log: Log, options: Options, lab: LabFile, quantity: str | None
) -> tuple[Log, Options]:
    """The other site goes on learning from the same results, under its own name for them."""
    assert options.against
    log, (site,) = with_lab_file(log, [options.against], lab, quantity, [], [])
    return log, replace(options, against=site)


def _taking_commands(model: Model, log: Log, own: ReferenceConfig | None) -> Model:
    """The column of sampling times was the fit's own. A gateway gets those with each command."""
    if not (lab := model.asset.reference):
        return model
    if own:
        lab = msgspec.structs.replace(lab, sampled_at=own.sampled_at)
    else:
        results = results_in(log, lab.tag, lab.sampled_at)
        delay = min(round(float(np.median(results.arrived - results.drawn))), lab.max_delay)
        lab = msgspec.structs.replace(lab, sampled_at=None, delay=delay, from_command=True)
    return model.with_keys(reference=lab)
