"""A column that is not read may yet say which values are bad. The values themselves show it."""

import numpy as np

from firmware_py.core.arrays import Floats, Integers, Mask

_MOST_WORDS = 12  # in a column of states
_FEWEST_USUAL = 3  # values, to know what is usual
_LONGEST_BRIEF_SPELL = 10  # rows
_FAR = 5.0  # times a large step from one value to the next


def odd_under_other_words(
    codes: Integers, series: list[tuple[Integers, Floats]]
) -> tuple[int, int]:
    """A column's commonest word, and how many odd values stand beside its others.

    Each series is its rows and their values. A word counts only if most of its values are odd.
    """
    counts = np.bincount(codes)
    usual = int(counts.argmax())
    if not 1 < len(counts) <= _MOST_WORDS:
        return usual, 0
    odd, judged = np.zeros(len(counts)), np.zeros(len(counts))
    for rows, values in series:
        known = np.isfinite(values)
        words, values = codes[rows][known], values[known]
        plain = words == usual
        if plain.sum() >= _FEWEST_USUAL and not plain.all():
            far = _far_from_neighbours(values, plain)
            # In a wide table, a column may be about only one of the others.
            if far.mean() > 0.5 or len(rows) < len(codes):
                odd += np.bincount(words[~plain], far, len(counts))
                judged += np.bincount(words[~plain], minlength=len(counts))
    return usual, int(odd[odd > judged / 2].sum())


def _far_from_neighbours(values: Floats, plain: Mask) -> Mask:
    """For each value that is not `plain`, whether it is far from the plain ones on either side."""
    places = np.arange(len(values))
    expected = np.interp(places[~plain], places[plain], values[plain])
    step = np.quantile(np.abs(np.diff(values[plain])), 0.75)
    # Over a long spell a signal wanders, and only a value that is never seen otherwise is odd.
    spell = np.cumsum(plain)[~plain]
    brief = np.bincount(spell)[spell] <= _LONGEST_BRIEF_SPELL
    others = values[~plain]
    unseen = (others < values[plain].min()) | (others > values[plain].max())
    between = (spell > 0) & (spell < plain.sum())
    far: Mask = (np.abs(others - expected) > _FAR * step) & (brief | (unseen & between))
    return far
