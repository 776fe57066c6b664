"""`estimator = "soft"` in a site file, and the model file that it points to."""

import math
from collections.abc import Mapping
from pathlib import Path

import msgspec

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
from firmware_py import Estimator, SensorLimits
from firmware_py.soft import SoftModel, SoftSensor
from firmware_py.soft.candidates import Regression
from firmware_py.soft.features import Bumps, Terms
from firmware_py.soft.inputs import InputHabits
from firmware_py.soft.learner import Schooling

FORMAT_VERSION = 1


class _ModelFile(msgspec.Struct):
    """JSON. The keys of each map are the fields of the dataclass that it holds."""

    version: int
    period: float
    variance: float
    memory_steps: float
    inputs: Keys
    terms: Keys
    bumps: Keys
    regressions: list[Keys]
    schooling: Keys


def model_json(model: SoftModel, period: float) -> bytes:
    return encode_model(
        _ModelFile(
            version=FORMAT_VERSION,
            period=period,
            variance=model.variance,
            memory_steps=model.memory_steps,
            inputs=to_keys(model.inputs),
            terms=to_keys(model.terms),
            bumps=to_keys(model.bumps),
            regressions=[to_keys(each) for each in model.regressions],
            schooling=to_keys(model.schooling),
        )
    )


def parse_model(data: bytes) -> tuple[SoftModel, float]:
    """Raises ValueError."""
    file = decode_model(data, _ModelFile, FORMAT_VERSION, "soft")
    model = SoftModel(
        inputs=from_keys(InputHabits, file.inputs),
        terms=from_keys(Terms, file.terms),
        bumps=from_keys(Bumps, file.bumps),
        regressions=tuple(from_keys(Regression, each) for each in file.regressions),
        schooling=from_keys(Schooling, file.schooling),
        variance=file.variance,
        memory_steps=file.memory_steps,
    )
    model.check()
    return model, file.period


class SoftAsset(AssetConfig, frozen=True, kw_only=True):
    model_file: str
    sensors: dict[str, SensorConfig] = {}  # noqa: RUF012 (msgspec copies the default)

    def model_bytes(self, model_dir: Path) -> bytes:
        return read_model_file(model_dir, self.model_file)

    def build_estimator(self, model_dir: Path) -> Estimator:
        model = parsed_for(self.period, self.model_file, self.model_bytes(model_dir), parse_model)
        limits = {}
        for name in model.inputs.names:
            sensor = self.sensors.get(self.tags.get(name, name), SensorConfig())
            low, high = sensor.range or (-math.inf, math.inf)
            limits[name] = SensorLimits(low=low, high=high, stuck_after=sensor.stuck_after)
        lab = self.reference.in_steps(self.period) if self.reference else None
        return SoftSensor(model, lab, limits)

    def keeps_its_grid(self) -> bool:
        return True

    def sensor_configs(self) -> Mapping[str, SensorConfig]:
        return self.sensors
