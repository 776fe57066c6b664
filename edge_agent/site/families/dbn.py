"""`estimator = "dbn"` in a site file: `model` names a function for `Equations` or a `Network`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from edge_agent.site.families.base import AssetConfig, SensorConfig
from edge_agent.site.plugin import call_model, load_callable
from edge_agent.site.toml_file import Count, Seconds, Table
from firmware_py import Estimator
from firmware_py.dbn import Discrepancy, Network, NetworkError, NetworkFilter, Outlook
from firmware_py.dbn.from_equations import as_network
from firmware_py.models.equations import EquationError, Equations

MOST_FORECAST_STEPS = 10_000


class Limits(Table, frozen=True, kw_only=True):
    low: float = -math.inf
    high: float = math.inf


class ForecastConfig(Table, frozen=True, kw_only=True):
    horizon: Seconds
    limits: dict[str, Limits]
    pace: Count = 10


class DiscrepancyConfig(Table, frozen=True, kw_only=True):
    """How far each variable strays from the equations while no sensor reads."""

    time: Seconds
    sd: dict[str, Annotated[float, msgspec.Meta(ge=0, le=1e100)]]


class DbnAsset(AssetConfig, frozen=True, kw_only=True):
    model: str
    options: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies the default)
    outputs: tuple[str, ...] = ()
    without: tuple[str, ...] = ()
    precision: Literal[1, 3, 5, 7] | None = None
    forecast: ForecastConfig | None = None
    discrepancy: DiscrepancyConfig | None = None
    sensors: dict[str, SensorConfig] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        if self.forecast and not 1 <= self.forecast.horizon / self.period <= MOST_FORECAST_STEPS:
            raise ValueError(f"forecast.horizon must be from 1 to {MOST_FORECAST_STEPS:,} periods")
        if self.forecast and not self.forecast.limits:
            raise ValueError("forecast.limits must name the variables to forecast")

    def build_estimator(self, model_dir: Path) -> Estimator:
        make, outlook = load_callable(self.model, model_dir), None
        if wish := self.forecast:
            limits = {name: (limit.low, limit.high) for name, limit in wish.limits.items()}
            outlook = Outlook(round(wish.horizon / self.period), limits, wish.pace, self.period)
        strays = self.discrepancy
        discrepancy = Discrepancy(strays.sd, strays.time / self.period) if strays else None
        try:
            network = network_of(call_model(make, self.options), self.period)
            tracker = NetworkFilter(
                network, self.outputs, self.without, self.precision, outlook, discrepancy
            )
            _try_functions(tracker)
        except (NetworkError, EquationError) as error:
            raise ValueError(f"'{self.model}': {error}") from None
        except Exception as error:  # the user's own model can raise anything
            raise ValueError(f"'{self.model}' raised {type(error).__name__}: {error}") from None
        return tracker

    def idle_sensors(self) -> tuple[str, ...]:
        return self.without

    def sensor_configs(self) -> Mapping[str, SensorConfig]:
        return self.sensors


def network_of(written: object, period: float) -> Network:
    """From what a model's function returned. Raises ValueError."""
    if isinstance(written, Equations):
        return as_network(written, period)
    if not isinstance(written, Network):
        raise NetworkError("it must return Equations or a Network")
    return written


def _try_functions(tracker: NetworkFilter) -> None:
    """A function that cannot take arrays should fail at `check`, and not on the gateway."""
    as_new = tracker.snapshot()
    try:
        with np.errstate(all="ignore"):
            tracker.predict(np.ones(len(tracker.signals.inputs)))
    except (ArithmeticError, np.linalg.LinAlgError):
        pass  # these inputs are made up, and may be absurd for the plant
    tracker.restore(as_new)
