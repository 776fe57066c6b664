"""The feed of an ethylene copolymer reactor, with five ways to measure its composition."""

from simulators.polymer_feed.plant import REGISTERS, PolymerFeed

__all__ = ["REGISTERS", "PolymerFeed"]
