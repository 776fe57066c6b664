"""A request from `plantwatch tell`, on its way from the socket's thread to the cycle's and back."""

import threading
from collections.abc import Callable

from edge_agent.state.directory import ANSWER_WITHIN_S


class LocalRequest:
    def __init__(self, request: bytes) -> None:
        self._request, self._answer = request, b""
        self._claim, self._answered = threading.Lock(), threading.Event()

    def wait(self) -> bytes:
        """The answer; or nothing if the cycle has not come to it in time, and now never will."""
        if not self._answered.wait(ANSWER_WITHIN_S) and not self._claim.acquire(blocking=False):
            self._answered.wait(ANSWER_WITHIN_S)
        return self._answer

    def answer_with(self, obey: Callable[[bytes], bytes]) -> None:
        if self._claim.acquire(blocking=False):
            self._answer = obey(self._request)
            self._answered.set()
