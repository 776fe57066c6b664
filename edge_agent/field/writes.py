"""What became of the writes that a controller asked for. Every request ends in one result."""

from collections.abc import Sequence
from typing import NamedTuple


class WriteResult(NamedTuple):
    values: Sequence[tuple[str, float]]  # as asked
    confirmed: int  # how many of them, from the first, the device confirmed
    error: str = ""  # why the next one was not
    in_doubt: bool = False  # that one left the gateway and drew no clear answer: it may have landed


class WriteAccount(NamedTuple):
    results: tuple[WriteResult, ...]  # of the requests that ended since the last account, in order
    pending: bool  # whether a request is queued or on the wire
