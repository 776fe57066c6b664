"""The one way to refit an asset of a site: the fit sets its own keys, and all others stay."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.base import AssetConfig, SensorConfig
from firmware_py import Signals
from tools.data.model import Model
from tools.data.site_names import under_site_names
from tools.evaluate.replay import Replay, replay

_CHECKED_ROWS = 3000  # the latest, on which an earlier diagnosis must stay quiet


def refitted(
    name: str,
    base: Model | None,
    kind: type[AssetConfig],
    files: Mapping[str, bytes],
    warnings: list[str],
    **keys: Any,
) -> Model:
    """An asset of the family `kind` with these keys, and with every other setting of `base`.

    A setting that the new family does not have is named in a warning. The base's diagnosis is
    set aside, as it is of the old estimator; `with_diagnosis_of` brings it back.
    """
    if base is None:
        return Model(name, kind(**keys), files)
    kept = settings_of(base.undiagnosed().asset)
    if type(base.asset) is not kind:
        if lost := [key for key in kept if key not in kind.__struct_fields__]:
            family = keys.get("estimator", "the new family")
            warnings.append(f"{', '.join(lost)}: left out, as a {family} asset has no such key")
        kept = {key: value for key, value in kept.items() if key not in lost}
        if sensors := kept.get("sensors"):
            kept["sensors"] = {tag: _plain_sensor(own) for tag, own in sensors.items()}
    model = dataclasses.replace(base.with_files(files), name=name, asset=kind(**kept | keys))
    return model.with_keys(fitted=None)


def with_diagnosis_of(base: Model | None, model: Model, log: Log, warnings: list[str]) -> Model:
    """`model` with the base's diagnosis, if that still fits it and is quiet on this healthy log."""
    if base is None or not (wish := base.asset.diagnosis):
        return model
    file = f"diagnosis_{wish.file}" if wish.file in model.files else wish.file
    diagnosed = model.with_files({file: base.files[wish.file]}).with_keys(
        diagnosis=msgspec.structs.replace(wish, file=file), from_command=base.asset.from_command
    )
    try:
        recent = log.part(slice(-_CHECKED_ROWS, None))
        trace = replay(diagnosed.always_running().site(), recent).assets[model.name]
        problem = "it raises alarms on this log" if (trace.alarm & (trace.score > 1)).any() else ""
    except InputError:
        problem = "it does not fit the new model"
    if not problem:
        warnings.append("the diagnosis is kept, but it was learned on the old model; fit it again")
        return diagnosed
    commands = ", and so is from_command, which needs one" if base.asset.from_command else ""
    warnings.append(f"the diagnosis is left out, as {problem}{commands}; fit it again")
    return model


def check_runs(base: Model) -> Signals:
    """A mistake in the asset is told before the fit, with the site file's name."""
    return Engine(base.undiagnosed().site()).assets[base.name].signals


def tags_read_by(base: Model) -> list[str]:
    signals = check_runs(base)
    return [*signals.inputs, *signals.readings, *lab_tags(base)]


def lab_tags(base: Model | None) -> list[str]:
    lab = base.asset.reference if base else None
    return [tag for tag in (lab.tag, lab.sampled_at) if tag] if lab else []


def with_tags_of(base: Model, log: Log, warnings: list[str]) -> Log:
    """The log with the base's computed tags, and with an empty column for a lab that it lacks."""
    added: dict[str, Any] = {}
    log = under_site_names(log, base.undiagnosed().site())
    if base.computed.keys() - set(log.tags):
        added = Replay(Engine(base.formulas()), log, record=False).columns()
    if absent := [tag for tag in lab_tags(base) if tag not in (*log.tags, *added)]:
        warnings.append(f"{log.source} has no column '{absent[0]}', so the fit has no lab results")
        added |= {tag: np.full(len(log.time), np.nan) for tag in absent}
    if not (added := {tag: column for tag, column in added.items() if tag not in log.tags}):
        return log
    values = np.column_stack([log.values, *added.values()])
    return dataclasses.replace(log, tags=(*log.tags, *added), values=values)


def settings_of(table: msgspec.Struct) -> dict[str, Any]:
    """The keys that are not at their defaults."""
    found = {}
    for field in msgspec.structs.fields(table):
        factory, value = field.default_factory, getattr(table, field.name)
        if value != (field.default if factory is msgspec.NODEFAULT else factory()):
            found[field.name] = value
    return found


def _plain_sensor(sensor: SensorConfig) -> SensorConfig:
    keys = SensorConfig.__struct_fields__
    return SensorConfig(**{key: own for key, own in settings_of(sensor).items() if key in keys})
