"""The hold-out of every fit: the last rows, so that a model is tried on its future.

Rows that are drawn at random would flatter it, since each has neighbours that it was fitted on.
Nothing may be chosen on the held-out rows. A fit that chooses holds out again from the early rows.
"""

HELD_OUT = 0.3


def first_held_out(count: int, share: float = HELD_OUT) -> int:
    """The index of the first of `count` rows, or lab results, that is held out."""
    return round((1 - share) * count)
