"""A simulated PLC for a site: which signal lies at which register."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from edge_agent.common.errors import nearest
from edge_agent.common.tidy_log import Log
from edge_agent.site.devices import Device, Tag
from edge_agent.site.file import Site
from edge_agent.site.sources import AnyDevice
from edge_agent.site.tags import SourceTag
from simulators.plant import PlantMaker
from simulators.recorded import RecordedPlant
from simulators.registers import CLOCK, CLOCK_ECHO, Register
from simulators.simulation import Sample, Simulation

COUNT = "\0count of "  # before a signal's name; no tag or column can start so
_CONSTANT = "\0constant "


@dataclass(frozen=True)
class Wiring:
    registers: dict[str, tuple[Register, ...]]  # by device
    signal_of: dict[str, str]  # by tag, for those that carry a signal of the plant
    constants: dict[str, float]

    def values(
        self, sample: Sample, moments: frozenset[str], to_clock: Callable[[float], float]
    ) -> dict[str, float]:
        """All that the registers hold at this sample. `to_clock` dates a time from the start."""
        values = {**self.constants, **sample.held, CLOCK: to_clock(sample.time)}
        values |= {name: to_clock(sample.held[name]) for name in moments}
        values |= {COUNT + name: count % 30_000 for name, count in sample.results.items()}
        return values


def recorded_plant(log: Log, site: Site, signals: Mapping[str, str | float]) -> PlantMaker:
    references = filter(None, (asset.reference_config() for asset in site.assets.values()))
    times = {str(signals.get(tag, tag)) for lab in references if (tag := lab.sampled_at)}
    moments = frozenset((times | log.moments) & set(log.tags))
    return lambda _: RecordedPlant(log.time, log.tags, log.values, log.period, moments)


def wire(site: Site, simulation: Simulation, signals: Mapping[str, str | float]) -> Wiring:
    """Lay the plant's signals out as the site's tags. Raises ValueError for a tag with none.

    A tag carries the signal of its own name unless `signals` gives another, or a number. Tags that
    serve another (quality, counter, scale factor) and the clock's are played without being asked.
    """
    tags = site.tags
    for name in signals:
        if name not in tags:
            raise ValueError(f"signals: the site has no tag '{name}'; {nearest(name, tags)}")
    sources: dict[str, str | float] = {}
    for name, tag in tags.items():
        if tag.quality:
            sources[tag.quality] = tag.quality_good[0]
        if factor := as_modbus(tag).scale_factor:
            sources[factor] = 0.0
        if tag.new_counter:
            sources[tag.new_counter] = f"{COUNT}{signals.get(name, name)}"
    sources |= {name: name for name in tags if name in simulation.signals} | dict(signals)
    if site.clock:
        sources[site.clock.tag] = CLOCK
        sources |= {site.clock.acknowledge: CLOCK_ECHO} if site.clock.acknowledge else {}

    def register(device: AnyDevice, name: str, tag: Tag) -> Register:
        source = sources.get(name, name)
        if isinstance(source, str) and not source.startswith(COUNT):
            known = source in (*simulation.signals, CLOCK, CLOCK_ECHO)
            if not known and not tag.writable:
                raise ValueError(
                    f"the plant has no signal '{source}' for the tag '{name}'; "
                    f"{nearest(source, simulation.signals)} Give one, or a number, under [signals]"
                )
        exponent = sources[tag.scale_factor] if tag.scale_factor else 0.0
        if isinstance(exponent, str):
            raise ValueError(f"signals: the scale factor '{tag.scale_factor}' must be a number")
        signal = source if isinstance(source, str) else _CONSTANT + name
        size = 2 * device.words_at(tag.table) if isinstance(device, Device) else 2
        return replace(
            register_of(signal, tag), scale=tag.scale * 10**exponent, register_bytes=size
        )

    return Wiring(
        {
            device_name: tuple(
                register(device, name, as_modbus(tag)) for name, tag in device.tags.items()
            )
            for device_name, device in site.devices.items()
        },
        {tag: str(source) for tag, source in sources.items() if source in simulation.signals},
        {_CONSTANT + tag: source for tag, source in sources.items() if not isinstance(source, str)},
    )


def as_modbus(tag: SourceTag) -> Tag:
    """A tag of another source is served as a double would be."""
    if isinstance(tag, Tag):
        return tag
    return Tag(address=0, type="float64", scale=tag.scale, offset=tag.offset)


def register_of(signal: str, any_tag: SourceTag) -> Register:
    tag = as_modbus(any_tag)
    missing = tag.missing[0] if tag.missing else None
    layout = (tag.address, tag.kind, tag.table, tag.order, tag.scale, tag.offset, tag.bit)
    return Register(signal, *layout, missing, tag.writable, tag.byte)


def resolution(register: Register, value: float) -> float:
    """The most by which a value that fits the register can change in it."""
    if register.type.startswith("float"):
        return float(np.finfo(register.type).eps) * (abs(value) + abs(register.offset))
    return abs(register.scale) * 0.5001 + math.ulp(value)
