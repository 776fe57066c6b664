"""What a scenario may demand. A check that has no data to go on fails."""

from hil.checks.base import Check, Names

__all__ = ["Check", "Names"]
