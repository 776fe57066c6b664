"""`estimator = "diagnosis"` in a site file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np

from edge_agent.common.errors import nearest
from edge_agent.site.families.base import AssetConfig, SensorConfig
from edge_agent.site.families.diagnosis_file import parse_regression
from edge_agent.site.families.model_file import (
    parsed_for,
    read_model_file,
)
from edge_agent.site.plugin import load_assumed_model
from edge_agent.site.toml_file import NonNegative, Positive
from firmware_py import Estimator
from firmware_py.diagnosis.predictor import Predictor, Regression
from firmware_py.diagnosis.shadowed_filter import ShadowedFilter


class LenientSensor(SensorConfig, frozen=True, kw_only=True):
    """Here a large residual is a symptom, so by default no sensor is put out for one."""

    outlier_sd: Annotated[float, msgspec.Meta(ge=2)] = 1e100
    innovation_variance: Positive = 1e100


def _regression(data: bytes) -> tuple[Regression, float]:
    regression, period = parse_regression(data)
    regression.check()
    return regression, period


class DiagnosisAsset(AssetConfig, frozen=True, kw_only=True):
    model: str | None = None
    options: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies the default)
    step_sd: dict[str, NonNegative] = {}  # noqa: RUF012 (for a state, in place of the model's own)
    model_file: str | None = None
    sensors: dict[str, LenientSensor] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        if bool(self.model) == bool(self.model_file):
            raise ValueError("give model or model_file, and not both")
        if self.step_sd and not self.model:
            raise ValueError("step_sd is of the states of a model, and a model_file has none")

    def model_bytes(self, model_dir: Path) -> bytes:
        return read_model_file(model_dir, self.model_file) if self.model_file else b""

    def build_estimator(self, model_dir: Path) -> Estimator:
        if self.model:
            model = load_assumed_model(self.model, self.options, model_dir, self.period)
            for name in self.step_sd.keys() - set(model.states):
                raise ValueError(
                    f"step_sd: the model has no '{name}'; {nearest(name, model.states)}"
                )
            own = map(self.step_sd.get, model.states, model.step_sd)
            return ShadowedFilter(model, np.array(list(own)))
        assert self.model_file
        data = self.model_bytes(model_dir)
        return Predictor(parsed_for(self.period, self.model_file, data, _regression))

    def sensor_configs(self) -> Mapping[str, SensorConfig]:
        return self.sensors

    def default_sensor(self) -> SensorConfig:
        return LenientSensor()
