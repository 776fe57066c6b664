"""Historian exports as a log.

A log goes sheet (rows of text) -> layout (which column is what) -> reader (numbers and times)
-> merge (one time axis).
"""

from tools.imports.logs.merge import read_logs
from tools.imports.logs.options import LogOptions

__all__ = ["LogOptions", "read_logs"]
