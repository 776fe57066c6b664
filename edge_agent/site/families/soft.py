"""`estimator = "soft"` in a site file."""

import math
from collections.abc import Mapping
from pathlib import Path

from edge_agent.site.families.base import AssetConfig, SensorConfig
from edge_agent.site.families.model_file import parsed_for, read_model_file
from edge_agent.site.families.soft_file import parse_model
from firmware_py import Estimator, SensorLimits
from firmware_py.soft import SoftSensor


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
