"""`estimator = "switching"` in a site file, and the model file that it points to."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np

from edge_agent.common.errors import nearest
from edge_agent.site.control import ControlConfig
from edge_agent.site.families.base import AssetConfig, SensorConfig
from edge_agent.site.families.model_file import (
    decode_model,
    encode_model,
    parsed_for,
    read_model_file,
)
from firmware_py import Estimator
from firmware_py.control.pid import Gains, tuned
from firmware_py.switching import Gate, SwitchingFilter, SwitchingModel
from firmware_py.switching.filter import Method

FORMAT_VERSION = 1
_RESPONSE_STEPS = 2000


class _ModelFile(msgspec.Struct):
    """JSON. The arrays are nested lists, named as in `SwitchingModel` and `Gate`."""

    version: int
    period: float = 0.0
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    modes: tuple[str, ...] = ()
    arrays: dict[str, Any] = {}
    gate: dict[str, Any] | None = None


def model_json(model: SwitchingModel, period: float) -> bytes:
    def lists(holder: SwitchingModel | Gate) -> dict[str, Any]:
        own = {field.name: getattr(holder, field.name) for field in dataclasses.fields(holder)}
        return {
            name: array.tolist() for name, array in own.items() if isinstance(array, np.ndarray)
        }

    names = (model.inputs, model.outputs, model.modes)
    gate = lists(model.gate) if model.gate else None
    return encode_model(_ModelFile(FORMAT_VERSION, period, *names, lists(model), gate))


def parse_model(data: bytes) -> tuple[SwitchingModel, float]:
    """The model and the period that it is for. Raises ValueError."""
    file = decode_model(data, _ModelFile, FORMAT_VERSION, "switching")
    try:
        arrays: dict[str, Any] = {
            name: np.array(listed, dtype=int if name == "dead_steps" else float)
            for name, listed in file.arrays.items()
        }
        gate = Gate(**{k: np.array(v, float) for k, v in file.gate.items()}) if file.gate else None
        return SwitchingModel(
            file.inputs, file.outputs, file.modes, gate=gate, **arrays
        ), file.period
    except (TypeError, OverflowError) as error:
        raise ValueError(f"it is not a switching model: {error}") from None


class SwitchingAsset(AssetConfig, frozen=True, kw_only=True):
    model_file: str
    filter: Method = "look-ahead"
    particles: Annotated[int, msgspec.Meta(ge=1, le=10_000)] = 100
    seed: Annotated[int, msgspec.Meta(ge=0)] = 0
    sensors: dict[str, SensorConfig] = {}  # noqa: RUF012
    control: ControlConfig | None = None

    def model_bytes(self, model_dir: Path) -> bytes:
        return read_model_file(model_dir, self.model_file)

    def build_estimator(self, model_dir: Path) -> Estimator:
        model = parsed_for(self.period, self.model_file, self.model_bytes(model_dir), parse_model)
        return SwitchingFilter(model, self.particles, self.filter, self.seed)

    def sensor_configs(self) -> Mapping[str, SensorConfig]:
        return self.sensors

    def control_config(self) -> ControlConfig | None:
        return self.control

    def control_gains(self, estimator: Estimator) -> list[Gains]:
        assert isinstance(estimator, SwitchingFilter)
        return gain_schedule(estimator.model, self.control, self.period) if self.control else []


def gain_schedule(model: SwitchingModel, control: ControlConfig, period: float) -> list[Gains]:
    """Gains for each mode. Raises ValueError."""
    for key, name, known in (
        ("measured", control.measured, model.outputs),
        ("actuator", control.actuator, model.inputs),
    ):
        if name not in known:
            raise ValueError(f"control.{key}: the model has no '{name}'; {nearest(name, known)}")
    if fixed := control.gains:
        gains = Gains(fixed.gain, fixed.integral_time / period, fixed.derivative_time / period)
        return [gains] * len(model.modes)
    schedule = []
    for mode, name in enumerate(model.modes):
        with np.errstate(all="ignore"):
            response = model.step_response(
                mode, control.actuator, control.measured, _RESPONSE_STEPS
            )
        try:  # what is written at one step is read back at the next
            gains = tuned(np.append(0.0, response))
        except ValueError as error:
            raise ValueError(f"control: in mode {name}, {error}; give control.gains") from None
        schedule.append(dataclasses.replace(gains, gain=gains.gain / control.detune))
    if len({entry.gain > 0 for entry in schedule}) > 1:
        raise ValueError(
            "control: the modes disagree on which way the actuator acts; give control.gains"
        )
    return schedule
