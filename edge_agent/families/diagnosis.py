"""`estimator = "diagnosis"` in a site file, and the files of any asset's `diagnosis` table."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import msgspec

from edge_agent.families.base import AssetConfig, SensorConfig
from edge_agent.families.model_file import (
    Keys,
    check_period,
    decode_model,
    encode_model,
    from_keys,
    read_model_file,
    to_keys,
)
from edge_agent.plugin import load_assumed_model
from edge_agent.toml_file import Positive
from firmware_py import Estimator
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.references import LearnedReference, Regression, ShadowedFilter

FORMAT_VERSION = 1


class _File(msgspec.Struct):
    """JSON. The keys of a map are the fields of `Knowledge` or of `Regression`."""

    version: int
    period: float
    knowledge: Keys | None = None
    regression: Keys | None = None


def knowledge_json(knowledge: Knowledge, period: float) -> bytes:
    short = {key: getattr(knowledge, key).round(6) for key in ("means", "axes", "spreads")}
    keys = to_keys(dataclasses.replace(knowledge, **short))
    return encode_model(_File(FORMAT_VERSION, period, knowledge=keys))


def regression_json(regression: Regression, period: float) -> bytes:
    return encode_model(_File(FORMAT_VERSION, period, regression=to_keys(regression)))


def parse_knowledge(data: bytes, period: float) -> Knowledge:
    """Raises ValueError."""
    file = decode_model(data, _File, FORMAT_VERSION, "diagnosis")
    check_period(file.period, period)
    return from_keys(Knowledge, file.knowledge)


class LenientSensor(SensorConfig, frozen=True, kw_only=True):
    """Here a large residual is a symptom, so by default no sensor is put out for one."""

    outlier_sd: Annotated[float, msgspec.Meta(ge=2)] = 1e100
    innovation_variance: Positive = 1e100


class DiagnosisAsset(AssetConfig, frozen=True, kw_only=True):
    model: str | None = None
    options: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies the default)
    model_file: str | None = None
    sensors: dict[str, LenientSensor] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        if bool(self.model) == bool(self.model_file):
            raise ValueError("give model or model_file, and not both")

    def model_bytes(self, model_dir: Path) -> bytes:
        return read_model_file(model_dir, self.model_file) if self.model_file else b""

    def build_estimator(self, model_dir: Path) -> Estimator:
        if self.model:
            return ShadowedFilter(load_assumed_model(self.model, self.options, model_dir))
        data = self.model_bytes(model_dir)
        try:
            file = decode_model(data, _File, FORMAT_VERSION, "diagnosis")
            reference = LearnedReference(from_keys(Regression, file.regression))
        except ValueError as error:
            raise ValueError(f"model_file '{self.model_file}': {error}") from None
        check_period(file.period, self.period)
        return reference

    def sensor_configs(self) -> Mapping[str, SensorConfig]:
        return self.sensors

    def default_sensor(self) -> SensorConfig:
        return LenientSensor()
