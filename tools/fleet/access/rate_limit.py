"""A brake on guessing: after a few wrong passwords, each further try must wait twice as long.

Failures count against a name at an address, and more loosely against the address and the name
alone. Those two spare a name at an address where it has signed in, so that someone who guesses
elsewhere cannot lock an operator out of her own desk.
"""

from typing import NamedTuple

_FREE_TRIES, _FREE_TRIES_ALONE = 10, 30
_FIRST_WAIT_S, _LONGEST_WAIT_S, _FORGET_S = 2.0, 300.0, 3600.0
_MOST_REMEMBERED = 50_000
_Key = tuple[str | None, str | None]  # address and name; None for any


class _Failures(NamedTuple):
    tries: int
    last_at: float


class RateLimiter:
    """Times are monotonic seconds."""

    def __init__(self) -> None:
        self._failures: dict[_Key, _Failures] = {}  # the longest quiet first
        self._signed_in: set[_Key] = set()

    def wait_s(self, address: str, name: str, now: float) -> float:
        waits = [self._wait_s((address, name), _FREE_TRIES, now)]
        if (address, name) not in self._signed_in:
            alone = (address, None), (None, name)
            waits += [self._wait_s(key, _FREE_TRIES_ALONE, now) for key in alone]
        return max(waits)

    def failed(self, address: str, name: str, now: float) -> None:
        for key in ((address, name), (address, None), (None, name)):
            before = self._failures.pop(key, None)
            tries = before.tries if before and now - before.last_at < _FORGET_S else 0
            self._failures[key] = _Failures(tries + 1, now)
        while len(self._failures) > _MOST_REMEMBERED:
            del self._failures[next(iter(self._failures))]

    def passed(self, address: str, name: str) -> None:
        """It forgives nothing, or an open page would clear the way for a guesser beside it."""
        if len(self._signed_in) < _MOST_REMEMBERED:
            self._signed_in.add((address, name))

    def _wait_s(self, key: _Key, free_tries: int, now: float) -> float:
        tries, last_at = self._failures.get(key, (0, 0.0))
        if tries < free_tries:
            return 0.0
        wait_s = min(_FIRST_WAIT_S * 2.0 ** min(tries - free_tries, 30), _LONGEST_WAIT_S)
        return max(last_at + wait_s - now, 0.0)
