"""`estimator = "neural"` in a site file, and the model file that it points to."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np

from edge_agent.site.families.base import AssetConfig, SensorConfig
from edge_agent.site.families.model_file import (
    Keys,
    decode_model,
    encode_model,
    from_keys,
    parsed_for,
    read_model_file,
    to_keys,
)
from edge_agent.site.plugin import load_assumed_model
from edge_agent.site.toml_file import NonNegative, Positive, Table
from firmware_py import Estimator
from firmware_py.core.arrays import Floats
from firmware_py.models.assumed import AssumedModel
from firmware_py.models.curve import Curve
from firmware_py.models.extended import ExtendedFilter
from firmware_py.models.joint import GuardedJointFilter, InputNoise, JointFilter, padded
from firmware_py.models.readout import Limit, Readout
from firmware_py.neural import Design, LearningLimits, NeuralFilter

# Version 2 added `curve`, `iterated` and `cold_start`, and 3 `input_noise` and `correction`.
# A model with neither of those is written as version 2, so that earlier agents can still run it.
FORMAT_VERSION = 3
_USUAL = LearningLimits()


@dataclass(frozen=True)
class ExtendedTuning:
    step_sd: Floats
    reading_sd: Floats
    start: Floats | None = None  # as `ExtendedFilter` takes it
    calibration: Floats | None = None  # as `Readout` takes it
    iterated: bool = False
    curve: Curve | None = None
    input_noise: InputNoise | None = None  # with this it is a joint filter, which learns

    def filter(
        self, model: AssumedModel, readout: Readout | None = None, learns: bool = True
    ) -> ExtendedFilter:
        """Noises with leading axes give a bank. Raises ValueError if it is for another model."""
        step_sd, start, count = self.step_sd, self.start, len(model.states)
        sizes = (
            step_sd.shape[-1],
            self.reading_sd.shape[-1],
            count if start is None else start.shape[-1],
        )
        if sizes != (count, len(model.readings), count):
            raise ValueError("its EKF was tuned for another model")
        if self.input_noise:
            self.input_noise.check(len(model.inputs))
            kind = JointFilter if step_sd.ndim > 1 else GuardedJointFilter
            return kind(model, readout, step_sd, self.reading_sd, start, self.input_noise, learns)
        if self.curve:  # whose errors are further states, with noises of their own
            model = self.curve.applied_to(model)
            step_sd = padded(step_sd, model.step_sd[count:])
            if start is not None:
                errors = model.start_sd[count:]
                start = np.hstack([start, [np.zeros_like(errors), errors]])
        further_sd = self.curve.further_sd if self.curve else None
        return ExtendedFilter(
            model, readout, step_sd, self.reading_sd, start, self.iterated, further_sd
        )


class _ModelFile(msgspec.Struct):
    """JSON. The keys of the maps are the fields of `Design`, and of the tuning and its parts."""

    version: int
    period: float
    design: Keys
    extended: Keys | None = None
    curve: Keys | None = None
    input_noise: Keys | msgspec.UnsetType = msgspec.UNSET


def model_json(design: Design, extended: ExtendedTuning | None, period: float) -> bytes:
    file = _ModelFile(FORMAT_VERSION, period, to_keys(design))
    if design.correction is None:
        del file.design["correction"]
        file.version = 2
    if extended:
        file.extended = to_keys(dataclasses.replace(extended, curve=None, input_noise=None))
        file.curve = to_keys(extended.curve) if extended.curve else None
        del file.extended["curve"], file.extended["input_noise"]
        if extended.input_noise:
            file.version, file.input_noise = FORMAT_VERSION, to_keys(extended.input_noise)
    return encode_model(file)


def parse_model(data: bytes) -> tuple[Design, ExtendedTuning | None, float]:
    """Raises ValueError."""
    file = decode_model(data, _ModelFile, FORMAT_VERSION, "neural")
    first = file.version < 2  # whose filters are to behave as they always have
    absent: dict[str, Any] = {"cold_start": (1.0, 1.0)} if first else {}
    if "correction" not in file.design:
        absent["correction"] = None
    design = from_keys(Design, file.design, **absent)
    if not design.readings:  # an empty list has no second axis
        design = dataclasses.replace(design, innovation_covariance=np.zeros((0, 0)))
    design.check()
    if not file.extended:
        return design, None, file.period
    given: dict[str, Any] = {"curve": from_keys(Curve, file.curve) if file.curve else None}
    given["input_noise"] = from_keys(InputNoise, file.input_noise) if file.input_noise else None
    given |= {"iterated": False} if first else {}
    return design, from_keys(ExtendedTuning, file.extended, **given), file.period


class LearningConfig(Table, frozen=True, kw_only=True):
    rate: NonNegative = _USUAL.rate
    largest_step: Positive = _USUAL.largest_step
    largest_drift: Positive = _USUAL.largest_drift
    largest_departure: Positive = _USUAL.largest_departure


class NeuralAsset(AssetConfig, frozen=True, kw_only=True):
    model: str | None = None
    options: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies the default)
    model_file: str | None = None
    filter: Literal["neural", "ekf"] = "neural"
    outputs: tuple[str, ...] = ()
    learning: LearningConfig = LearningConfig()
    sensors: dict[str, SensorConfig] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        if self.filter == "neural" and not self.model_file:
            raise ValueError("the key 'model_file' is required; `plantwatch fit neural` makes one")
        if self.filter == "ekf" and not self.model:
            raise ValueError("an EKF needs the key 'model'")

    def model_bytes(self, model_dir: Path) -> bytes:
        return read_model_file(model_dir, self.model_file) if self.model_file else b""

    def build_estimator(self, model_dir: Path) -> Estimator:
        model = None
        if self.model:
            model = load_assumed_model(self.model, self.options, model_dir, self.period)
        limits = {
            name: Limit(limit.state, limit.low, limit.high)
            for name, limit in self.limits.items()
            if limit.state is not None
        }

        def parse(data: bytes) -> tuple[tuple[Design, ExtendedTuning | None], float]:
            design, tuning, period = parse_model(data)
            design.checked_model(model)
            return (design, tuning), period

        tuning = None
        if name := self.model_file:
            design, tuning = parsed_for(self.period, name, self.model_bytes(model_dir), parse)
        if self.filter == "neural":
            learning = LearningLimits(**msgspec.structs.asdict(self.learning))
            return NeuralFilter(
                design, model, Readout(design.states, self.outputs, limits), learning
            )
        assert model
        tuning = tuning or ExtendedTuning(model.step_sd, model.reading_sd, iterated=model.iterated)
        names = (*model.states, *model.parameters) if tuning.input_noise else model.states
        readout = Readout(names, self.outputs or model.states, limits, tuning.calibration)
        return tuning.filter(model, readout, learns=self.learning.rate > 0)

    def sensor_configs(self) -> Mapping[str, SensorConfig]:
        return self.sensors
