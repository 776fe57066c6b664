"""The user's own estimator: `model = "package.module:name"`, called with the asset's options."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from edge_agent.site.families.base import AssetConfig, SensorConfig
from edge_agent.site.plugin import load_callable
from firmware_py import Estimator

_INTERFACE = ("signals", "predict", "update", "estimate", "snapshot", "restore")


class CustomAsset(AssetConfig, frozen=True, kw_only=True):
    model: str
    options: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies the default)
    sensors: dict[str, SensorConfig] = {}  # noqa: RUF012

    def build_estimator(self, model_dir: Path) -> Estimator:
        make = load_callable(self.model, model_dir)
        try:
            estimator: Estimator = make(**self.options)
        except Exception as error:
            raise ValueError(f"'{self.model}' raised {type(error).__name__}: {error}") from None
        if lacking := [name for name in _INTERFACE if not hasattr(estimator, name)]:
            raise ValueError(f"'{self.model}' gave an object without {', '.join(lacking)}")
        if estimator.signals.reference not in (None, self.reference and self.reference.tag):
            raise ValueError(f"reference.tag must be the reference that '{self.model}' names")
        return estimator

    def sensor_configs(self) -> Mapping[str, SensorConfig]:
        return self.sensors
