"""From a scenario's `fmu`, `period`, `parameters` and `instruments` to a plant."""

from pathlib import Path

from edge_agent.common.errors import nearest
from edge_agent.site.file import Site
from hil.scenario import Scenario
from simulators import Instrument
from simulators.fmu import FmuPlant, read_fmu
from simulators.plant import PlantMaker


def fmu_plant(scenario: Scenario, site: Site, folder: Path) -> PlantMaker:
    """Raises ValueError. A variable that the site reads by its own name needs no instrument."""
    try:
        fmu = read_fmu(folder.resolve() / str(scenario.fmu))
    except ValueError as error:
        raise ValueError(f"fmu: {scenario.fmu} {error}") from None
    for name, keys in scenario.instruments.items():
        if keys.of not in fmu.variables:
            raise ValueError(
                f"instruments.{name}.of: {scenario.fmu} has no variable '{keys.of}' that is one "
                f"number; {nearest(keys.of, fmu.variables)}"
            )
    settable = [*fmu.named("parameter"), *fmu.named("input")]
    for name, value in scenario.parameters.items():
        if name not in settable:
            raise ValueError(
                f"parameters: {scenario.fmu} has no parameter '{name}'; {nearest(name, settable)}"
            )
        if (variable := fmu.variables[name]).fitted(value) is None:
            raise ValueError(
                f"parameters: {name} is of the type {variable.type}, which cannot hold {value:g}"
            )
    read = (scenario.signals.get(name, name) for name, tag in site.tags.items() if not tag.writable)
    perfect = {
        str(name): Instrument(str(name), str(name)) for name in read if name in fmu.variables
    }
    declared = {name: keys.instrument(name) for name, keys in scenario.instruments.items()}
    instruments = list((perfect | declared).values())
    period = scenario.period or site.cycle_period
    return lambda _: FmuPlant(fmu, period, instruments, scenario.parameters)
