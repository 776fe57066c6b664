"""Whether the sources behind a loop's inputs can keep them live, through formulas and estimates.

It mirrors `freshness`: a formula and an asset's inputs are as slow as the slowest among them, and
an asset's sensors as quick as the quickest.
"""

import math
from typing import NamedTuple

from edge_agent.assets.asset import Asset
from edge_agent.assets.engine import Engine
from edge_agent.common.durations import format_duration
from edge_agent.common.errors import InputError
from edge_agent.site.file import Site


class _Pace(NamedTuple):
    period: float  # the longest that it may go without a new value; inf if there is no limit
    cause: str = ""  # the key of the site file that makes it so
    path: tuple[str, ...] = ()  # the tags that lead there, after the first


def check_loops(site: Site, engine: Engine) -> None:
    """Raises InputError for a loop that writes, and would never have all its inputs live."""
    tracer = _Tracer(site, engine)
    for name, asset in engine.assets.items():
        if not (control := asset.config.control_config()) or not control.output:
            continue
        period = asset.config.period
        paces = {
            "measured": tracer.of_sensor(asset, control.measured, restless=True),
            **{
                key: tracer.of(tag)
                for key in ("actuator", "permissive", "setpoint")
                if isinstance(tag := getattr(control, key), str)
            },
        }
        for key, pace in paces.items():
            if math.isinf(pace.period):
                trouble = "would count as unread whenever it is steady"
            elif key != "setpoint" and pace.period > period * (1 + 1e-6):  # that may be slow
                trouble = f"must be read at every step of {format_duration(period)}, and is not"
            else:
                continue
            way = ", which".join(f" comes from '{tag}'" for tag in pace.path)
            raise InputError(
                f"{site.path}: assets.{name}.control: the {key} tag '{getattr(control, key)}' "
                f"{trouble}, as{f' it{way}, and' if way else ''} {pace.cause}"
            )


class _Tracer:
    """A `restless` tag is a noisy measurement, which is new at every poll by its changes alone."""

    def __init__(self, site: Site, engine: Engine) -> None:
        self._site, self._wiring = site, engine.wiring
        self._found: dict[tuple[str, bool], _Pace] = {}

    def of(self, tag: str, restless: bool = False) -> _Pace:
        if (tag, restless) not in self._found:
            self._found[tag, restless] = self._trace(tag, restless)
        return self._found[tag, restless]

    def of_sensor(self, asset: Asset, tag: str, restless: bool) -> _Pace:
        sensor = asset.config.sensor_configs().get(tag)
        own = _keyed(f"assets.{asset.name}.sensors.{tag}.period", sensor.period if sensor else None)
        return max(self.of(tag, restless), own, key=_period)

    def _trace(self, tag: str, restless: bool) -> _Pace:
        if (maker := self._wiring.makers.get(tag)) is None:
            return self._of_device(tag, restless)
        if maker.table == "computed":
            tags = self._wiring.formulas[maker.name].tags
            paces = [_by_way_of(t, self.of(t, restless and len(tags) == 1)) for t in tags]
            return max(paces, key=_period, default=_Pace(0.0))
        asset = self._wiring.assets[maker.name]
        paces = [_keyed(f"{maker}.period", asset.config.period)]
        paces += [_by_way_of(t, self.of_sensor(asset, t, False)) for t in asset.signals.inputs]
        sensors = [_by_way_of(t, self.of_sensor(asset, t, True)) for t in asset.signals.readings]
        return max(*paces, min(sensors, key=_period, default=_Pace(0.0)), key=_period)

    def _of_device(self, tag: str, restless: bool) -> _Pace:
        name, device = next((n, d) for n, d in self._site.devices.items() if tag in d.tags)
        keys, place = device.tags[tag], f"devices.{name}.tags.{tag}"
        if keys.new == "change" and not restless:
            return _Pace(math.inf, f"{place}.new is 'change'")
        return max(
            _keyed(f"devices.{name}.period", device.period),
            _keyed(f"{place}.new_period", keys.new_period),
            _keyed(f"{place}.period", device.tag_period(tag)),
            key=_period,
        )


def _keyed(key: str, period: float | None) -> _Pace:
    return _Pace(period, f"{key} is {format_duration(period)}") if period else _Pace(0.0)


def _by_way_of(tag: str, pace: _Pace) -> _Pace:
    return pace._replace(path=(tag, *pace.path))


def _period(pace: _Pace) -> float:
    return pace.period
