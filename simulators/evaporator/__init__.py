"""A batch evaporator that changes a solvent from water to methanol."""

from simulators.evaporator.plant import REGISTERS, Evaporator

__all__ = ["REGISTERS", "Evaporator"]
