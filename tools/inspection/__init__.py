"""A first look at a log: what each tag is, how the plant was run, and which fits would suit it."""

from tools.inspection.findings import Inspection
from tools.inspection.looking import InspectOptions, inspect_log

__all__ = ["InspectOptions", "Inspection", "inspect_log"]
