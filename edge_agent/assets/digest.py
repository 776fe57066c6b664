"""What an asset's stored state depends on, as digests that stay the same from release to release.

State is resumed only under the model that made it. A key that does not define the model, such as a
unit or an alarm's setting, is left out, so editing it costs nothing that was learned. So is a key
at its default, so one that a later release adds changes nothing. A part with a model of its own has
a digest of its own, and starts afresh alone.
"""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from edge_agent.site.families.base import AssetConfig, SensorConfig
from edge_agent.site.families.model_file import read_model_file
from firmware_py import Signals
from firmware_py.stages import STAGES

# Those that version 1 of the checkpoint could not have seen.
_LATER_KEYS = ("description", "signals", "running", "from_command", "priority", "fitted")
_NOT_THE_MODEL = (
    *_LATER_KEYS, "unit", "tests", "mode_hold", "control", "learning",
    "model_file", "offsets",  # their bytes count, and not their names
    "instance",
    "sensors", "forecast",  # each is taken apart below
    *(key for stage in STAGES for key in stage.site_keys),
)  # fmt: skip


@dataclass(frozen=True)
class Digests:
    model: str
    parts: Mapping[str, str]  # keyed by the part's name in the asset's snapshot


def digests(config: AssetConfig, signals: Signals, model_dir: Path) -> Digests:
    keys = msgspec.to_builtins(config)
    sensors = {
        name: modelled
        for name, sensor in keys.get("sensors", {}).items()
        if (modelled := _without(sensor, SensorConfig.__struct_fields__))
    }
    forecast = keys.get("forecast", {})
    model = (
        _without(keys, _NOT_THE_MODEL),
        sensors,
        sorted(forecast.get("limits", ())),  # a network carries the variables that it forecasts
        signals.readings,
        signals.inputs,
    )
    parts = {"monitor.estimator.outlook": _digest(forecast)}
    for stage in STAGES:
        for name, (settings, file) in stage.depends_on(keys, signals).items():
            data = read_model_file(model_dir, file) if file else b""
            parts[f"monitor.{name}"] = _digest(settings, data)
    files = config.model_bytes(model_dir)
    if config.offsets:
        files += read_model_file(model_dir, config.offsets.file) + str(config.instance).encode()
    return Digests(_digest(model, files), parts)


def version_1_digest(config: AssetConfig, signals: Signals, model_dir: Path) -> str:
    """Version 1 of the checkpoint has one digest, of every key."""
    keys = _without(msgspec.to_builtins(config), _LATER_KEYS)
    if "reference" in keys:
        keys["reference"] = _without(keys["reference"], ("range", "silent_after"))
    files = config.model_bytes(model_dir) + _diagnosis_bytes(config, model_dir)
    return _digest((keys, signals.readings, signals.inputs, signals.outputs), files)


def _diagnosis_bytes(config: AssetConfig, model_dir: Path) -> bytes:
    return read_model_file(model_dir, config.diagnosis.file) if config.diagnosis else b""


def _without(keys: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key not in names}


def _digest(described: object, files: bytes = b"") -> str:
    return hashlib.sha256(msgspec.json.encode(described, order="sorted") + files).hexdigest()
