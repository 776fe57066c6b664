"""The built-in plants. A new one is a folder and a line in `PLANTS`."""

from dataclasses import dataclass

from simulators import heat_exchanger, polymer_feed, rwgs
from simulators.plant import PlantMaker
from simulators.registers import Register


@dataclass(frozen=True, slots=True)
class BuiltIn:
    make: PlantMaker
    registers: tuple[Register, ...]  # of its own PLC, as unit 1


PLANTS = {
    "polymer_feed": BuiltIn(polymer_feed.PolymerFeed, polymer_feed.REGISTERS),
    "heat_exchanger": BuiltIn(heat_exchanger.HeatExchanger, heat_exchanger.REGISTERS),
    "rwgs": BuiltIn(rwgs.Rwgs, rwgs.REGISTERS),
}
