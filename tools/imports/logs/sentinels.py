"""Numbers that stand for "no value"."""

import numpy as np

from edge_agent.common.tidy_log import format_number
from firmware_py.core.arrays import Floats

_SENTINELS = (
    -999, -999.9, -999.25, -999.99, -6999, -7999, 7999, 9999, -9999, 9999.9, -9999.9, -9999.99,
    99999, -99999, 999999, -999999, 32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1,
)  # fmt: skip
_HUGE = 1e30


def sentinels(column: Floats) -> list[float]:
    """The usual stand-ins for "no value" that lie far outside the column's other values.

    A counter that passes through 9999 keeps it.
    """
    known = column[np.isfinite(column)]
    suspect = np.abs(known) >= 999
    suspect[suspect] = np.isin(known[suspect], _SENTINELS) | (np.abs(known[suspect]) >= _HUGE)
    if not suspect.any():
        return []
    found, others = np.unique(known[suspect]), known[~suspect]
    if len(others):
        low, high = others.min(), others.max()
        margin = np.maximum((high - low) / 4, 0.1 * np.abs(found))
        found = found[(found < low - margin) | (found > high + margin)]
    return [float(code) for code in found]


def advice_on_sentinel(tag: str, column: Floats) -> list[str]:
    if not (odd := _likely_sentinel(column)):
        return []
    return [
        f"{tag}: {format_number(odd)} is far from its other values, and is kept; if it stands for "
        f"no value, give --missing={format_number(odd)}"
    ]


def _likely_sentinel(column: Floats) -> float | None:
    """A whole number, such as -200 or 850, that is far from all else. It may yet be a reading."""
    known = column[np.isfinite(column)]
    for end in (known.min(), known.max()) if len(known) else ():
        if end and end == round(end) and len(others := known[known != end]) >= 3:
            low, high = others.min(), others.max()
            gap, repeated = max(low - end, end - high), len(known) - len(others) > 1
            if (end < 0 or repeated) and gap > 3 * (high - low) > 0:
                return float(end)
            if end <= -99 and low >= 0 and high > low:
                return float(end)
    return None
