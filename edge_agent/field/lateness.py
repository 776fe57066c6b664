"""Whether something periodic keeps missing its turn, as against having one bad moment."""

from collections import deque

_WINDOW, _RAISE_AT, _CLEAR_AT = 20, 8, 2  # turns


class Lateness:
    def __init__(self) -> None:
        self.lasting = False
        self._recent: deque[bool] = deque(maxlen=_WINDOW)

    def add(self, late: bool) -> None:
        self._recent.append(late)
        self.lasting = sum(self._recent) >= (_CLEAR_AT + 1 if self.lasting else _RAISE_AT)
