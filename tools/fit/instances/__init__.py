"""One diagnosis or soft sensor for many like machines, each with offsets of its own."""

from tools.fit.instances.fitting import fit_instances

__all__ = ["fit_instances"]
