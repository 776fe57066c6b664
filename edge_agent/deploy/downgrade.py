"""Rewrites an asset's table for a gateway of release 0.2, which refuses any key that is newer.

Only what leaves the estimates alone is taken out. Anything else that is new, such as `limits`,
stays in, so that the gateway refuses the package rather than run less than was meant.
"""

from typing import Any

import msgspec

from edge_agent.deploy.package import Keys
from edge_agent.site.families import AssetConfig

_DISPENSABLE = ("fitted", "priority", "reference.range", "reference.silent_after")


def for_release_0_2(table: Keys, config: AssetConfig) -> tuple[Keys, list[str]]:
    """`config` is the table as it was read. Also returns the keys that were left out."""
    keys, left_out = _in_seconds(table, config), []
    for path in _DISPENSABLE:
        parent, _, key = path.rpartition(".")
        if (keys.get(parent, {}) if parent else keys).pop(key, None) is not None:
            left_out.append(path)
    return keys, left_out


def _in_seconds(written: Any, read: Any) -> Any:
    """A copy with a number for each duration, which is a text that was read as a number."""
    if isinstance(written, dict):
        fields = read if isinstance(read, dict) else msgspec.structs.asdict(read)
        return {key: _in_seconds(value, fields[key]) for key, value in written.items()}
    return read if isinstance(written, str) and isinstance(read, float | int) else written
