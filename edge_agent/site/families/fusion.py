"""`estimator = "fusion"` in a site file."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from edge_agent.site.families.base import AssetConfig, SensorConfig
from edge_agent.site.families.trial import try_if_extreme
from edge_agent.site.toml_file import NonNegative, Positive, Seconds, SecondsOrZero, Table
from firmware_py import Estimator, Monitor, SensorLimits
from firmware_py.core.arrays import Floats
from firmware_py.core.gaussian import repaired
from firmware_py.fusion import (
    CommonError,
    FusionFilter,
    FusionModel,
    Process,
    Reference,
    Sensor,
    random_walk,
)

MOST_SENSORS = 100
MOST_DELAY_STEPS = 300  # each is a state
MOST_HISTORY_STEPS = 100_000

_Matrix = tuple[tuple[float, ...], ...]


def _matrix(key: str, rows: _Matrix, height: int, width: int) -> Floats:
    if len(rows) != height or any(len(row) != width for row in rows):
        raise ValueError(f"{key} must be {height} rows of {width}")
    return np.array(rows, dtype=float).reshape(height, width)


def _covariance(key: str, rows: _Matrix, size: int) -> Floats:
    matrix = _matrix(key, rows, size, size)
    if not np.allclose(matrix, matrix.T, atol=0) or repaired(matrix) is not None:
        raise ValueError(f"{key} must be symmetric, with no negative eigenvalue")
    return matrix


class FusionSensor(SensorConfig, frozen=True, kw_only=True):
    variance: Positive
    bias_variance: NonNegative = 0.0
    bias_sd: NonNegative | None = None
    bias_time: Seconds | None = None
    delay: SecondsOrZero = 0.0
    lag: SecondsOrZero = 0.0
    gain: float = 1.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.gain:
            raise ValueError("gain cannot be 0")

    def in_steps(self, name: str, period: float) -> Sensor:
        return Sensor(
            name=name,
            variance=self.variance,
            bias_variance=self.bias_variance,
            bias_sd=self._initial_bias_sd(),
            bias_steps=(self.bias_time or math.inf) / period,
            delay_steps=round(self.delay / period, 6),
            lag_steps=self.lag / period,
            period_steps=max(1, round((self.period or period) / period)),
            gain=self.gain,
            offset=self.offset,
        )

    def _initial_bias_sd(self) -> float:
        """Unless told, wide enough that an offset nobody has measured is not taken for a fault."""
        if self.bias_sd is not None:
            return self.bias_sd
        if self.bias_limit:
            return self.bias_limit / 3
        if self.bias_variance:
            return math.sqrt(max(100 * self.variance, 1000 * self.bias_variance))
        return 0.0


class LinearProcess(Table, frozen=True, kw_only=True):
    transition: _Matrix
    noise: _Matrix
    output: tuple[float, ...]
    inputs: tuple[str, ...] = ()
    input_gain: _Matrix = ()

    def __post_init__(self) -> None:
        self.build()

    def build(self) -> Process:
        order, driven = len(self.output), bool(self.inputs or self.input_gain)
        if not 1 <= order <= 100:
            raise ValueError("output must have a number for each of 1 to 100 states")
        return Process(
            _matrix("transition", self.transition, order, order),
            _covariance("noise", self.noise, order),
            np.array(self.output),
            self.inputs,
            _matrix("input_gain", self.input_gain, order, len(self.inputs)) if driven else None,
        )


class CommonErrorConfig(Table, frozen=True, kw_only=True):
    variance: NonNegative = 0.0
    time: Seconds | None = None
    noise_variance: NonNegative = 0.0

    def __post_init__(self) -> None:
        if self.variance and self.time is None:
            raise ValueError("the key 'time' is required with variance")

    def in_steps(self, period: float) -> CommonError:
        return CommonError(self.variance, (self.time or period) / period, self.noise_variance)


class FusionAsset(AssetConfig, frozen=True, kw_only=True):
    sensors: dict[str, FusionSensor]
    process_variance: Positive | None = None
    process: LinearProcess | None = None
    adapt: bool = True
    bias_correlation: _Matrix = ()
    noise_correlation: _Matrix = ()
    common_error: CommonErrorConfig | None = None

    def __post_init__(self) -> None:
        if (self.process_variance is None) == (self.process is None):
            raise ValueError("give process_variance, or a [process] table, and not both")
        if not 1 <= len(self.sensors) <= MOST_SENSORS:
            raise ValueError(f"sensors must hold 1 to {MOST_SENSORS} tags")
        for name, sensor in self.sensors.items():
            if sensor.delay / self.period > MOST_DELAY_STEPS:
                raise ValueError(
                    f"sensors.{name}.delay is over the limit of {MOST_DELAY_STEPS} periods; "
                    "lengthen the period, or make this sensor the reference"
                )
        if self.reference and self.reference.variance is None:
            raise ValueError("reference: the key 'variance' is required")
        if self.reference and self.reference.tag in self.sensors:
            raise ValueError(f"'{self.reference.tag}' cannot be a sensor and the reference")
        if self.reference and self.reference.max_delay / self.period > MOST_HISTORY_STEPS:
            raise ValueError(
                f"reference.max_delay is over the limit of {MOST_HISTORY_STEPS:,} periods"
            )
        try_if_extreme(self._powers(), lambda: Monitor(FusionFilter(self.model())))
        self.model()

    def _powers(self) -> dict[str, float]:
        """The size of each setting as a variance, in powers of ten."""
        found = (
            {"process_variance": math.log10(self.process_variance)} if self.process_variance else {}
        )
        exponents = {"variance": 1, "bias_variance": 1, "bias_sd": 2, "bias_limit": 2, "gain": 2}
        for name, sensor in self.sensors.items():
            for key, exponent in exponents.items():
                if size := abs(getattr(sensor, key) or 0.0):
                    found[f"sensors.{name}.{key}"] = exponent * math.log10(size)
        for key in ("variance", "noise_variance"):
            if size := getattr(self.common_error, key, 0.0):
                found[f"common_error.{key}"] = math.log10(size)
        return found

    def _correlation(self, key: str, rows: _Matrix) -> Floats | None:
        if not rows:
            return None
        matrix = _covariance(key, rows, len(self.sensors))
        if not (matrix.diagonal() == 1).all() or np.linalg.eigvalsh(matrix).min() < 1e-6:
            raise ValueError(f"{key} must have ones on its diagonal, and an inverse")
        return matrix

    def model(self) -> FusionModel:
        lab = self.reference
        return FusionModel(
            self.process.build() if self.process else random_walk(self.process_variance or 0.0),
            tuple(sensor.in_steps(name, self.period) for name, sensor in self.sensors.items()),
            Reference(lab.tag, lab.variance, math.ceil(lab.max_delay / self.period))
            if lab and lab.variance
            else None,
            self._correlation("bias_correlation", self.bias_correlation),
            self._correlation("noise_correlation", self.noise_correlation),
            self.adapt,
            self.common_error.in_steps(self.period) if self.common_error else None,
        )

    def build_estimator(self, model_dir: Path) -> Estimator:
        return FusionFilter(self.model())

    def sensor_configs(self) -> Mapping[str, SensorConfig]:
        return self.sensors

    def default_alarm_after(self, sensor: str) -> int:
        """The first sensor to see a jump is not blamed until another can have seen it too."""
        usual, own = SensorLimits().alarm_after, self.sensors.get(sensor)
        waits = [
            other.delay + (other.period or self.period)
            for name, other in self.sensors.items()
            if name != sensor
        ]
        if own is None or not waits:
            return usual
        return max(usual, math.ceil((min(waits) - own.delay) / (own.period or self.period)) + 3)
