"""A steam-to-water heat exchanger, and the PLC in front of it."""

from simulators.heat_exchanger.plant import REGISTERS, HeatExchanger

__all__ = ["REGISTERS", "HeatExchanger"]
