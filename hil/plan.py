"""A scenario with all that it points to loaded and cross-checked, before anything is started."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import msgspec

from edge_agent.common.errors import InputError, nearest
from edge_agent.common.tidy_log import Log, read_tidy_log
from edge_agent.site.devices import parse_endpoint
from edge_agent.site.file import Site, load_site
from edge_agent.site.plugin import load_callable
from edge_agent.site.setup_hash import setup_hash
from edge_agent.site.sources import device_kind
from edge_agent.site.toml_file import parse, read_toml
from hil.bench import Bench
from hil.checks import Check, Names
from hil.lab_line import LAB_DEVICE, with_lab_line
from hil.plc import link_faults_of
from hil.scenario import FORMAT_VERSION, FaultEntry, Scenario
from hil.wiring import Wiring, recorded_plant, wire
from simulators import instruments, link_faults
from simulators.catalog import PLANTS
from simulators.plant import Plant, PlantMaker
from simulators.registers import CLOCK_REGISTERS
from simulators.simulation import Simulation

BUILT_IN = Path(__file__).parent / "scenarios"
MOST_TICKS = 2_000_000  # the truth of every one is kept


@dataclass(frozen=True)
class Plan:
    name: str
    scenario: Scenario
    site: Site
    make_plant: PlantMaker
    wiring: Wiring
    duration: float
    tick: float  # seconds between the rig's steps
    lockstep: bool
    bench: Bench | None
    setup_hash: str  # of the user's site, not of the copy that the agent runs

    def seeded(self, seed: int) -> "Plan":
        return replace(self, scenario=msgspec.structs.replace(self.scenario, seed=seed))


def built_in_names() -> list[str]:
    files = sorted(path for path in BUILT_IN.glob("*/*.toml") if not path.stem.endswith("site"))
    return [f"{path.parent.name}/{path.stem}" for path in files]


def scenarios_in(name: str) -> list[str]:
    """A folder stands for the scenarios in it: its TOML files that have checks."""
    if not Path(name).is_dir():
        return [name]
    files = sorted(Path(name).glob("*.toml"))
    if found := [str(path) for path in files if "checks" in read_toml(path)[0]]:
        return found
    raise InputError(f"{name}: is a folder with no scenario in it")


def find_scenario(name: str) -> Path:
    if name in built_in_names() and not Path(name).is_file():
        return BUILT_IN / f"{name}.toml"
    if not Path(name).is_file():
        raise InputError(
            f"{name}: is no file or built-in scenario; {nearest(name, built_in_names())}"
        )
    return Path(name)


def fault_place(fault: FaultEntry) -> str:
    """Where a fault that passed `load_plan` is applied."""
    if (fault.target, fault.kind) in (("broker", "away"), ("agent", "killed")):
        return fault.target
    if fault.target == "plant":
        return "plant"
    return "link" if fault.kind in link_faults.FAULTS else "instrument"


def load_plan(
    name: str, bench: Bench | None = None, real_time: bool = False, seed: int | None = None
) -> Plan:
    path = find_scenario(name)
    keys = read_toml(path)[0] | ({} if seed is None else {"seed": seed})
    scenario = parse(keys, Scenario, path, FORMAT_VERSION)
    lockstep = not real_time and (bench is None or bench.file.clock == "lockstep")
    try:
        site = load_site(_site_path(scenario, path.parent))
        site.require("be tested", "gateway", "mqtt", "devices", "assets")
        digest = setup_hash(site)
        log = read_tidy_log(path.parent / scenario.log) if scenario.log else None
        if not bench:
            site = with_lab_line(site, log.tags if log else ())
        make_plant, duration = _plant(scenario, site, log, path.parent)
        simulation, truths = _try_out(make_plant)
        tick = min(simulation.period, site.cycle_period)
        if duration / tick > MOST_TICKS:
            raise ValueError(f"duration: is over the limit of {MOST_TICKS:,} steps of {tick:g} s")
        wiring = _wiring(scenario, site, simulation, path.parent)
        plan = Plan(
            name, scenario, site, make_plant, wiring, duration, tick, lockstep, bench, digest
        )
        _check_inputs(plan, simulation)
        names = Names(duration, truths, site)
        for key, entries in (("faults", scenario.faults), ("checks", scenario.checks)):
            for number, entry in enumerate(entries, 1):
                try:
                    if isinstance(entry, FaultEntry):
                        _check_fault(entry, plan, simulation)
                    elif isinstance(entry, Check):
                        entry.validate(names)
                except ValueError as error:
                    raise ValueError(f"{key}[{number}]: {error}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if bench:
        _check_bench(plan, bench)
    return plan


def _site_path(scenario: Scenario, folder: Path) -> Path:
    if scenario.site:
        return folder / scenario.site
    if scenario.plant in PLANTS:
        return BUILT_IN / str(scenario.plant) / "site.toml"
    if scenario.plant and ":" not in scenario.plant:
        raise ValueError(f"unknown plant '{scenario.plant}'; {nearest(scenario.plant, PLANTS)}")
    raise ValueError("the key 'site' is required for a plant that is not built in")


def _plant(
    scenario: Scenario, site: Site, log: Log | None, folder: Path
) -> tuple[PlantMaker, float]:
    if log:
        length = float(log.time[-1] - log.time[0])
        if (scenario.duration or 0) > length:
            raise ValueError(f"duration: the log is only {length:g} s long")
        return recorded_plant(log, site, scenario.signals), scenario.duration or length
    plant, duration = scenario.plant or "", scenario.duration or 0.0
    if scenario.fmu:
        from hil.fmu import fmu_plant  # it needs an extra

        return fmu_plant(scenario, site, folder), duration
    if ":" in plant:
        return _instrumented(load_callable(plant, folder.resolve()), scenario), duration
    if plant not in PLANTS:
        raise ValueError(f"unknown plant '{plant}'; {nearest(plant, PLANTS)}")
    return _instrumented(PLANTS[plant].make, scenario), duration


def _instrumented(make_plant: PlantMaker, scenario: Scenario) -> PlantMaker:
    """With the scenario's instruments after its own, which so keep their noise for each seed."""
    if not scenario.instruments:
        return make_plant
    simulation, truths = _try_out(make_plant)
    for name, keys in scenario.instruments.items():
        if name in simulation.signals:
            raise ValueError(f"instruments.{name}: the plant has a signal of that name already")
        if keys.of not in truths:
            raise ValueError(
                f"instruments.{name}.of: the plant has no truth '{keys.of}'; "
                f"{nearest(keys.of, truths)}"
            )
    added = [keys.instrument(name) for name, keys in scenario.instruments.items()]
    return lambda rng: cast(Plant, _WithInstruments(make_plant(rng), added))


class _WithInstruments:
    def __init__(self, plant: Plant, added: Sequence[instruments.Instrument]) -> None:
        self._plant, self.instruments = plant, (*plant.instruments, *added)

    def __getattr__(self, name: str) -> object:
        return getattr(self._plant, name)


def _try_out(make_plant: PlantMaker) -> tuple[Simulation, tuple[str, ...]]:
    try:
        with closing(Simulation(make_plant, 0)) as simulation:
            if not simulation.period > 0:
                raise ValueError("its period must be above 0")
            return simulation, tuple(simulation.step().truth)
    except Exception as error:  # the user's own plant can raise anything
        raise ValueError(f"plant: fails at once with {type(error).__name__}: {error}") from None


def _wiring(scenario: Scenario, site: Site, simulation: Simulation, folder: Path) -> Wiring:
    wiring = wire(site, simulation, scenario.signals)
    if scenario.registers == "site":
        return wiring
    if site.devices != site.modbus_devices:
        raise ValueError("registers: only a site whose devices are all Modbus can have others")
    if scenario.registers == "plant":
        if scenario.plant not in PLANTS:
            raise ValueError("registers: only a built-in plant has registers of its own")
        own = (*PLANTS[scenario.plant].registers, *CLOCK_REGISTERS)
        units = {
            (parse_endpoint(d.url), d.unit_id): name for name, d in site.modbus_devices.items()
        }
        return replace(wiring, registers=dict.fromkeys(units.values(), own))
    if not (folder / scenario.registers).is_file():
        raise ValueError(
            f'registers: give "site", "plant" or a site file; there is no file '
            f"{folder / scenario.registers}"
        )
    built = load_site(folder / scenario.registers)
    for name in site.devices:
        if name not in (*built.devices, LAB_DEVICE):
            raise ValueError(f"registers: {built.path} has no device '{name}'")
    signals = {tag: signal for tag, signal in scenario.signals.items() if tag in built.tags}
    as_built = wire(built, simulation, signals)
    registers = {**wiring.registers, **as_built.registers}
    return replace(as_built, registers=registers, signal_of=wiring.signal_of)


def _check_inputs(plan: Plan, simulation: Simulation) -> None:
    inputs, scenario = simulation.plant.inputs, plan.scenario
    for name in (*scenario.inputs, *(stimulus.input for stimulus in scenario.stimuli)):
        if name not in inputs:
            raise ValueError(f"the plant has no input '{name}'; {nearest(name, inputs)}")
    for number, stimulus in enumerate(scenario.stimuli, 1):
        if math.isnan(scenario.inputs.get(stimulus.input, inputs[stimulus.input])):
            raise ValueError(f"stimuli[{number}]: give '{stimulus.input}' a value under [inputs]")
        if stimulus.start > plan.duration:
            raise ValueError(f"stimuli[{number}]: starts after the run has ended")


def _check_fault(fault: FaultEntry, plan: Plan, simulation: Simulation) -> None:
    plant, site = simulation.plant, plan.site
    targets: dict[str, dict[str, str | None]] = {
        "plant": dict.fromkeys(plant.faults),
        "broker": {"away": None},
        "agent": {"killed": None},
    }
    for name, device in site.devices.items():
        targets.setdefault(name, {}).update(link_faults_of(device))
    for instrument in plant.instruments:
        targets.setdefault(instrument.name, {}).update(instruments.FAULTS)
    if fault.target not in targets:
        raise ValueError(f"unknown target '{fault.target}'; {nearest(fault.target, targets)}")
    if fault.kind not in (kinds := targets[fault.target]):
        raise ValueError(
            f"{fault.target} has no fault '{fault.kind}'; {nearest(fault.kind, kinds)}"
        )
    if kinds[fault.kind] and not fault.size:
        raise ValueError(f"'{fault.kind}' needs a size: {kinds[fault.kind]}")
    if fault.start > plan.duration:
        raise ValueError(f"starts after the run ends at {plan.duration:g} s, so is never applied")
    place, size = fault_place(fault), fault.size or 0.0
    if place != "plant" and size < 0 and fault.kind not in ("bias", "drift", "spike"):
        raise ValueError(f"the size of '{fault.kind}' cannot be negative")
    if place == "link":
        timeout = site.devices[fault.target].timeout
        if fault.kind in ("slow", "late") and (fault.kind == "late") != (size > timeout):
            raise ValueError(f"size is {kinds[fault.kind]} of {timeout:g} s")
        if fault.kind == "exception" and size > 255:
            raise ValueError("the size of 'exception' is its code, up to 255")
        clock = site.clock.tag if site.clock else None
        if plan.bench and plan.lockstep and clock in site.devices[fault.target].tags:
            raise ValueError("in lock-step on a bench, the clock's own device cannot be faulted")
    if place in ("broker", "agent") and plan.bench:
        raise ValueError(f"on a bench the rig does not run the {place}, so it cannot apply this")
    if place in ("broker", "agent") and fault.start + (fault.duration or math.inf) > plan.duration:
        raise ValueError(f"give a duration that brings the {place} back before the run ends")


def _check_bench(plan: Plan, bench: Bench) -> None:
    site = plan.site
    for name in bench.file.serve:
        if name not in site.devices:
            raise InputError(
                f"{bench.path}: serve: the site has no device '{name}'; "
                f"{nearest(name, site.devices)}"
            )
    for name in site.devices:
        if name not in bench.file.serve:
            raise InputError(f"{bench.path}: serve: needs a url for the device '{name}'")
        if device_kind(bench.file.serve[name]) is not type(site.devices[name]):
            raise InputError(f"{bench.path}: serve: '{name}' speaks another protocol in the site")
    if plan.lockstep and not (site.clock and site.clock.acknowledge):
        raise InputError(f"{bench.path}: lock-step needs a [clock] with acknowledge in {site.path}")
