"""A plant that makes oxygen from carbon dioxide by the reverse water gas shift."""

from simulators.rwgs.plant import REGISTERS, Rwgs

__all__ = ["REGISTERS", "Rwgs"]
