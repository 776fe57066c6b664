"""How a cycle's values, and a log's row, say that a tag is good although it has no new value.

A tag is among the values only when it is new, so its absence may mean a slow poll, a repeated
result or a dead device. Where the difference matters, `TAG.standing` holds the value for as long as
its source vouches for it.
"""

SUFFIX = ".standing"


def standing_name(tag: str) -> str:
    return tag + SUFFIX
