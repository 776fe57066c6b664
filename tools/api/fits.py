"""A function for each `plantwatch fit FAMILY`."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from typing import Any, Literal, Unpack

from edge_agent.common.errors import InputError
from tools.api.calls import public, warn
from tools.api.keywords import (
    Duration,
    LabKeywords,
    LogLike,
    Names,
    PathLike,
    converted,
    fields_in,
    reading_of,
)
from tools.api.logs import given_lab, given_log
from tools.api.models import FittedModel, SiteLike, optional_path, site_of, write_json
from tools.data.model import Model

States = Names | Mapping[str, str]
Faults = Mapping[str, LogLike] | Iterable[tuple[str, LogLike]]


class FitKeywords(LabKeywords, total=False):
    running: str | None
    settle: Duration | None
    range: str | tuple[float | None, float | None] | None
    as_is: Names
    against: SiteLike | None
    out: PathLike | None
    into: PathLike | None
    json: PathLike | None


@public
def fit_soft(
    log: LogLike,
    *,
    name: str,
    inputs: Names = (),
    batch: str | None = None,
    site: SiteLike | None = None,
    instances: str | None = None,
    **keywords: Unpack[FitKeywords],
) -> FittedModel:
    """Fit a soft sensor: a lab value, from `inputs` and late lab results.

    `reference` names the results: a column of the log, in the rows at which they came, or of the
    table `lab`. `sampled_at` names the time of each sample, or else `delay` says how late a result
    comes. `batch` is a tag that changes when a new batch begins. With `site`, its soft sensor
    `name` is fitted again, and keeps its tags and its other settings. `instances` is as for
    `fit_diagnosis`.
    """
    own = {"inputs": inputs, "batch": batch, "instances": instances}
    return _fit("soft", log, keywords, site, name=name, **own)


@public
def fit_fusion(
    log: LogLike, *, name: str, sensors: Names, **keywords: Unpack[FitKeywords]
) -> FittedModel:
    """Fit several `sensors` of one quantity. Lab results are optional, and as for `fit_soft`."""
    return _fit("fusion", log, keywords, name=name, sensors=sensors)


@public
def fit_switching(
    log: LogLike,
    *,
    name: str,
    inputs: Names,
    outputs: Names,
    modes: int | None = None,
    labels: str | None = None,
    **keywords: Unpack[FitKeywords],
) -> FittedModel:
    """Fit a switching linear model of how the `outputs` respond to the `inputs`.

    The number of `modes` is chosen, unless it is given or the column `labels` numbers them.
    """
    own = {"inputs": inputs, "outputs": outputs, "modes": modes, "labels": labels}
    return _fit("switching", log, keywords, None, name=name, **own)


@public
def fit_neural(
    log: LogLike,
    *,
    name: str,
    inputs: Names = (),
    outputs: Names = (),
    states: States = (),
    model: str | None = None,
    site: SiteLike | None = None,
    rounds: int | None = None,
    seed: int | None = None,
    **keywords: Unpack[FitKeywords],
) -> FittedModel:
    """Train a neural state filter on true values of the `states`, on a rough model, or on both.

    `states` may give each state's column. `model` is "module:name" of a function that gives
    `Equations`. With `site`, its asset `name` is refitted and keeps its other settings.
    """
    own = {"inputs": inputs, "outputs": outputs, "states": states, "model": model}
    return _fit("neural", log, keywords, site, name=name, rounds=rounds, seed=seed, **own)


@public
def fit_diagnosis(
    log: LogLike,
    *,
    name: str,
    signals: Names = (),
    inputs: Names = (),
    fault: Faults = (),
    batch: str | None = None,
    phase: str | None = None,
    instances: str | None = None,
    site: SiteLike | None = None,
    **keywords: Unpack[FitKeywords],
) -> FittedModel:
    """Learn what health looks like from a healthy log, and each fault from a log of its own.

    It watches the `signals`, or else every column, given the `inputs`. `fault` gives a log for each
    "NAME" or "NAME:SIZE". `batch` changes when a new batch begins, and `phase` is the recipe's step
    or the product's grade. With `site`, the diagnosis is added to its asset `name`.

    With `instances`, a pattern of column names such as "{instance}_{tag}", one model is fitted to
    many like machines. Those that differ from their peers are in `scores["differing"]`.
    """
    own = {"signals": signals, "inputs": inputs, "fault": fault, "batch": batch, "phase": phase}
    return _fit("diagnosis", log, keywords, site, name=name, instances=instances, **own)


@public
def fit_dbn(
    log: LogLike,
    *,
    name: str,
    site: SiteLike,
    parameters: Names = (),
    states: States = (),
    aim: Literal["likelihood", "free-run"] | None = None,
    **keywords: Unpack[FitKeywords],
) -> FittedModel:
    """Fit the constants and noises of the network or equations of the asset `name` of `site`.

    Each of the `parameters` is "NAME" or "NAME=LOW:HIGH". `states` are those that the log has true
    values of. The asset keeps its other settings.
    """
    own = {"parameters": parameters, "states": states, "aim": aim}
    return _fit("dbn", log, keywords, site, name=name, **own)


def _fit(
    family: str, log: LogLike, shared: Mapping[str, Any], site: SiteLike | None = None, **own: Any
) -> FittedModel:
    from tools.fit.job import wanted_tags
    from tools.fit.options import LabOptions
    from tools.fit.preparation import prepared_fit
    from tools.reports.fit_files import Destination

    package = import_module(f"tools.fit.{family}")
    kind = getattr(package, f"{family.capitalize()}Options")
    fields = [field.name for field in dataclasses.fields(kind)]
    given = converted({**shared, **own}, [*FitKeywords.__annotations__, *own, *fields])
    if "name" not in given:
        raise InputError("name: the asset needs one")
    if "against" in given:
        given["against"] = site_of(given["against"], "against")
    if "fault" in given:
        given["fault"] = _fault_logs(given)
    base = None if site is None else Model.of(site_of(site, "site"), given["name"], kind.REFITS)
    out, into = (optional_path(given.get(key), key) for key in ("out", "into"))
    if (destination := Destination(out, into, base) if out or into else None) and not base:
        given = destination.defaults_for(given["name"], given)
    has_own_lab = issubclass(kind, LabOptions)
    lab, settings = given_lab(given, has_own_lab), fields_in(given, kind)
    if lab and has_own_lab:  # they speak of that table, and not of the log
        settings |= {"sampled_at": None, "delay": None}
    options = kind(**settings)
    read = given_log(log, reading_of(given), wanted_tags(options, base)).log
    reference = None if has_own_lab else given.get("reference")
    fit = prepared_fit(package.fit, read, options, base, lab, reference)
    warn(fit.warnings)
    fitted = FittedModel(fit)
    if destination:
        fitted.save(out, into=into)
    if "json" in given:
        write_json(given["json"], fitted.scores)
    return fitted


def _fault_logs(given: Mapping[str, Any]) -> Sequence[Any]:
    from tools.fit.diagnosis import FaultLog

    faults, runs = given["fault"], []
    tags = [*given.get("signals", ()), *given.get("inputs", ())]
    pairs = faults if isinstance(faults, Iterable) else [faults]
    for pair in faults.items() if isinstance(faults, Mapping) else pairs:
        try:
            label, log = pair
            name, _, size = label.partition(":")
            sized = float(size or 1)
        except (ValueError, TypeError, AttributeError):
            raise InputError("fault: needs a log for each 'NAME' or 'NAME:SIZE'") from None
        runs.append(FaultLog(name, given_log(log, reading_of(given), tags).log, sized))
    return runs
