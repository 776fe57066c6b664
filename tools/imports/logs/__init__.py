"""Historian exports as a log.

The first rows settle what to read: `header`, then `timing` and `layout`. The `reader` gathers all
rows into a `table` of `cells`. What only the whole file can show is settled after that: the
`clock`, the `quality` and the `series`, which give `blocks`. Those `merge` onto one time axis.
"""

from tools.imports.logs.merge import read_logs
from tools.imports.logs.options import LogOptions

__all__ = ["LogOptions", "read_logs"]
