"""The fit of one model to many like machines, on top of a family's own fit.

Each machine's offsets are taken out, the machines are laid end to end, and the family fits that log
as it would one machine's. A machine that differs from its peers is named, and shapes nothing.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.fit_record import FitRecord
from edge_agent.site.instances import named
from tools.data.lab_file import LabFile
from tools.data.model import Model
from tools.fit.diagnosis import DiagnosisOptions
from tools.fit.instances.machines import Machines, Shared, template_name
from tools.fit.instances.peers import FEWEST_COMPARED
from tools.fit.instances.pooling import by_machine
from tools.fit.instances.reading import machines_in, some
from tools.fit.instances.trial import Tried, try_out
from tools.fit.record import fit_record
from tools.fit.result import Fit, FitTable
from tools.fit.soft import SoftOptions
from tools.fit.uses import TOO_SHORT

_MOST_SHOWN, _ROWS_SHOWN = 3, 1000


def fit_instances(
    fit: Callable[..., Fit],
    log: Log,
    options: Any,
    base: Model | None = None,
    lab: LabFile | None = None,
) -> Fit:
    """`fit` and `options` are a diagnosis's or a soft sensor's; `instances` is the pattern."""
    if not isinstance(options, DiagnosisOptions | SoftOptions):
        raise InputError("--instances is for a diagnosis or a soft sensor")
    if base:
        raise InputError("--instances does not go with --site; repeat the first fit on the new log")
    notes, warnings = list[str](), list[str]()
    options = replace(options, name=template_name(options.name))
    log, machines = machines_in(log, options, lab, notes, warnings)
    options = machines.options
    tried = try_out(machines, fit, log, warnings)
    alarmed = tried.alarmed() if tried else {}
    # The rows in which a machine was in alarm say nothing of its offsets in health.
    kept = machines.before({name: tried.starts[name] for name in alarmed} if tried else {})
    shared = kept.fitted(fit, alarmed)
    differing = alarmed | shared.review.differing
    if options.against and not tried:
        warnings.append("--against is untested, as the log is too short to hold rows out")
    warnings += _about_peers(machines, shared, differing)
    shown = tuple(dict.fromkeys([*differing, *machines.logs]))[:_MOST_SHOWN]
    return Fit(
        family=shared.fit.family,
        model=(_taking_commands(shared.model, machines) if lab else shared.model).with_keys(
            fitted=_record(log, machines, tried)
        ),
        log=log,
        shown=_last_rows(log, machines, shown),
        shown_instances=shown,
        verdict=_verdict(machines, tried, differing),
        notes=(*notes, *map(by_machine, shared.fit.notes)),
        warnings=tuple(dict.fromkeys([*warnings, *map(by_machine, shared.fit.warnings)])),
        tables=(_table(machines, shared, tried, differing), *shared.fit.tables),
        uses=tuple(tried.uses) if tried else (),
        trial=tried.trial if tried else None,
        differing=differing,
    )


def _taking_commands(model: Model, machines: Machines) -> Model:
    """The columns of sampling times were the fit's own. A gateway gets those with each command."""
    lab = model.asset.reference
    assert lab
    waits = [results.arrived - results.drawn for results in map(machines.results, machines.logs)]
    delay = min(round(float(np.median(np.concatenate(waits)))), lab.max_delay)
    lab = msgspec.structs.replace(lab, sampled_at=None, delay=delay, from_command=True)
    return model.with_keys(reference=lab)


def _about_peers(machines: Machines, shared: Shared, differing: Mapping[str, str]) -> list[str]:
    if len(machines.logs) < FEWEST_COMPARED:
        return [
            f"with under {FEWEST_COMPARED} machines an odd offset cannot be told from a usual one, "
            "so each is taken as health; the report lists them"
        ]
    fate = "it" if machines.of_lab else "that is not taken as health, and it"
    return [
        *(
            f"{name} differs from its peers: {how}; {fate} is left out of the fit"
            for name, how in differing.items()
        ),
        *(
            f"{name} stands out, though that may be chance: {how}"
            for name, how in shared.review.unusual.items()
            if name not in differing
        ),
    ]


def _verdict(machines: Machines, tried: Tried | None, differing: Mapping[str, str]) -> str:
    lines = [tried.verdict() if tried else TOO_SHORT]
    if differing:
        lines.append(f"Machines that differ from their peers: {some(tuple(differing))}.")
    elif len(machines.logs) >= FEWEST_COMPARED:
        lines.append(f"Of the {len(machines.logs)} machines, all are like their peers.")
    return "\n".join(lines)


def _table(
    machines: Machines, shared: Shared, tried: Tried | None, differing: Mapping[str, str]
) -> FitTable:
    review, rows = shared.review, []
    for name, log in machines.logs.items():
        offsets = review.offsets[name]
        largest = np.argsort(-np.abs(offsets) / review.within)[:3].tolist()
        listed = ", ".join(
            f"{machines.targets[i]} {offsets[i]:+.3g}" for i in largest if offsets[i]
        )
        estimates = list(tried.scores[name].estimates.values()) if tried else []
        held_out = f"{tried.shares[name]:.1%}" if tried else ""
        if machines.of_lab:
            held_out = f"{estimates[0].rmse:.3g}" if estimates and estimates[0].rmse else ""
        rows.append((name, f"{len(log.time):,}", listed, held_out, differing.get(name, "")))
    score = "held-out RMSE" if machines.of_lab else "held-out time in alarm"
    remark = "An offset is what a machine reads above the average one, at the same inputs."
    header = ("instance", "rows", "largest offsets", score, "differs from its peers")
    return FitTable("The machines", remark, header, rows)


def _last_rows(log: Log, machines: Machines, shown: tuple[str, ...]) -> Log:
    end = min(machines.logs[name].time[-1] for name in shown)
    rows = log.part(log.time <= end).part(slice(-_ROWS_SHOWN, None))
    return rows if len(rows.time) > 1 else log.part(slice(_ROWS_SHOWN))


def _record(log: Log, machines: Machines, tried: Tried | None) -> FitRecord:
    tags = [named(own, next(iter(machines.logs))) for own in machines.layout.own.values()]
    scores = {"healthy_time_in_alarm": tried.time_in_alarm()} if tried else {}
    for use in tried.uses if tried else ():
        scores |= {"rmse": use.rmse, "within_2sd": use.coverage, "count": use.count}
    known = {key: float(f"{figure:.6g}") for key, figure in scores.items() if np.isfinite(figure)}
    # No sample of one machine could tell whether another's rows were fitted, so times decide.
    return msgspec.structs.replace(
        fit_record(log, tags, None), scores=known, sample_tag="", samples=()
    )
