"""Which request a reply belongs to, when nothing in the reply can be trusted to say.

A serial frame has no request number, and a converter may stamp an old reply with the newest one.
So a late reply looks just like the reply to a later request of the same shape (function and
length). But a unit answers in order. We keep the requests that it may still answer, and lay each
reply to the oldest that it fits: that one, and all before it, are then settled for certain.

A request that was simply lost looks the same, and leaves every later reply of its shape laid to
the request before. Such a debt is handed on with its own date, so that it lapses in the end.
"""

from dataclasses import dataclass

Shape = tuple[int, int]  # function code, and length of the reply's PDU
_MOST_OWED = 32


@dataclass(slots=True, eq=False)
class Request:
    shape: Shape | None  # None if it is not known, and so may be any
    lapses: float  # on the monotonic clock


def fits(shape: Shape | None, reply: bytes) -> bool:
    return shape is None or (reply[0], len(reply)) in (shape, (shape[0] | 0x80, 2))


def is_final(reply: bytes) -> bool:
    """After "wait", or a gateway's own exception, the unit's reply may yet come."""
    return not (reply[0] & 0x80 and reply[1] in (5, 10, 11))


class Ledger:
    """Of one unit."""

    def __init__(self) -> None:
        self._owed: list[Request] = []

    def __len__(self) -> int:
        return len(self._owed)

    def owes(self, shape: Shape) -> bool:
        return any(debt.shape in (shape, None) for debt in self._owed)

    def has_lapsed(self, now: float) -> bool:
        return any(debt.lapses <= now for debt in self._owed)

    def forgive(self, now: float) -> None:
        self._owed = [debt for debt in self._owed if debt.lapses > now]

    def add(self, request: Request) -> None:
        self._owed = [*self._owed[1 - _MOST_OWED :], request]

    def settle(self, reply: bytes, but: Request | None = None) -> Request | None:
        """The oldest request that this reply may answer, other than `but`."""
        for i, request in enumerate(self._owed):
            if request is not but and fits(request.shape, reply):
                if is_final(reply):
                    del self._owed[: i + 1]
                return request
        return None
