"""The built-in plants. A new one is a folder and a line in `PLANTS`."""

from dataclasses import dataclass

from simulators import evaporator, heat_exchanger, motor_pump, polymer_feed, rwgs, utsg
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
    "motor_pump": BuiltIn(motor_pump.MotorPump, motor_pump.REGISTERS),
    "utsg": BuiltIn(utsg.Utsg, utsg.REGISTERS),
    "evaporator": BuiltIn(evaporator.Evaporator, evaporator.REGISTERS),
}
