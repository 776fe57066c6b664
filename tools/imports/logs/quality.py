"""What marks a value as bad: a quality column, or a number that stands for "none"."""

import re
from collections.abc import Collection

import numpy as np

from firmware_py.core.arrays import Floats

BAD = -np.inf  # in place of a value: there was a sample, and it was no good
_GOOD_WORD = re.compile(r"good|ok|valid|gut|bon|buen|buon|normal|g$|$", re.IGNORECASE)
_BAD_WORD = re.compile(
    r"bad|uncertain|invalid|questionable|error|fail|schlecht|mauvais", re.IGNORECASE
)
_SENTINELS = (
    -999, -999.9, -999.25, -999.99, -6999, -7999, 7999, 9999, -9999, 9999.9, -9999.9, -9999.99,
    99999, -99999, 999999, -999999, 32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1,
)  # fmt: skip
_HUGE = 1e30


def is_quality_word(cell: str) -> bool:
    return bool(cell and (_GOOD_WORD.match(cell) or _BAD_WORD.match(cell)))


def good_codes(name: str, codes: Collection[str], told: list[str] | None) -> set[str]:
    """Which of a quality column's values mean good. Raises ValueError if that cannot be told."""
    if told:
        return {code for code in codes if code.casefold() in map(str.casefold, told)}
    numbers = {code: _number(code) for code in codes if code}
    seen, name = set(numbers.values()), name.casefold()
    if any(map(is_quality_word, codes)):
        return {code for code in codes if _GOOD_WORD.match(code)}
    if any(192 <= each < 220 for each in seen if each):  # OPC classic
        return {code for code, each in numbers.items() if each and 192 <= each < 220}
    if re.search("questionable|bad|invalid", name) or any(each >= 2**30 for each in seen if each):
        good = 0  # the second is OPC UA
    elif re.search("valid|good|gültig", name):
        good = 1
    elif 100 in seen and None not in seen:  # per cent good
        good = 100
    elif len(set(codes)) == 1:
        return set(codes)
    else:
        listed = ", ".join(f"'{code}'" for code in sorted(codes)[:8])
        raise ValueError(f"the quality column holds {listed}; say which mean good with --good")
    return {code for code, each in numbers.items() if each == good}


def _number(code: str) -> int | None:
    try:
        return int({"true": "1", "false": "0"}.get(code.casefold(), code.removesuffix(".0")), 0)
    except ValueError:
        return None


def sentinels(column: Floats) -> list[float]:
    """The usual stand-ins for "no value" that lie far outside the column's other values.

    A counter that passes through 9999 keeps it.
    """
    known = column[np.isfinite(column)]
    suspect = np.isin(known, _SENTINELS) | (np.abs(known) >= _HUGE)
    if not suspect.any():
        return []
    found, others = np.unique(known[suspect]), known[~suspect]
    if len(others):
        low, high = others.min(), others.max()
        margin = np.maximum((high - low) / 4, 0.1 * np.abs(found))
        found = found[(found < low - margin) | (found > high + margin)]
    return [float(each) for each in found]
