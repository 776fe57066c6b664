"""The U-tube steam generator of a pressurised water reactor, under its level controller."""

from simulators.utsg.plant import REGISTERS, Utsg

__all__ = ["REGISTERS", "Utsg"]
