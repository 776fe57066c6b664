"""Zeros that a PLC serves after a restart, before its program has filled the registers.

They are well-formed and they agree with each other, so no sensor test can refuse them. What gives
them away is that everything is zero at once. If that lasts it is the plant's truth, and believed.
"""

from collections.abc import Mapping
from itertools import takewhile

from edge_agent.site.devices import Device

_HOLD_POLLS = 8  # fewer than a sensor may be silent for without an alarm
_LONGEST_HOLD_S = 30.0
_TOGETHER = 3  # values that do not all fall to exactly zero in one poll by chance
_LATELY_POLLS = 3


class BootZeros:
    def __init__(self, device: Device, resumed: bool) -> None:
        usual = min((_HOLD_POLLS - 0.5) * device.period, _LONGEST_HOLD_S)
        self._hold_s = usual if device.zero_hold is None else device.zero_hold
        self._own = {name for name, tag in device.tags.items() if not tag.writable}
        self._numbers = {
            name for name, tag in device.tags.items() if tag.kind != "bool" and tag.bit is None
        }
        # The power cut that restarted the agent may have restarted the PLC too.
        self._not_zero = self._numbers if resumed else set()  # as last believed
        self._polls_since_gap = 0 if resumed else _LATELY_POLLS
        self._since: float | None = None

    @property
    def wary(self) -> bool:
        """Whether the latest poll gave nothing to believe."""
        return bool(self._hold_s) and (self._since is not None or not self._polls_since_gap)

    def doubted(self, zero: Mapping[str, bool], time: float) -> set[str]:
        """`zero` says of each tag that a poll read, in that order, whether its registers were."""
        seen = [name for name in zero if name in self._own]
        if not seen:
            self._polls_since_gap = 0
            return set()
        after_gap = self._polls_since_gap < _LATELY_POLLS
        starting = self.wary
        self._polls_since_gap += 1
        leading = set(takewhile(zero.__getitem__, seen))
        if len(leading) == len(seen):
            if self._since is None and len(self._not_zero) >= (1 if after_gap else _TOGETHER):
                self._since = time
            if self._since is not None and abs(time - self._since) < self._hold_s:
                return set(zero)
            starting = False
        # The program may have started between two requests of this poll.
        doubted = leading & self._not_zero if starting else set()
        self._since = None
        self._not_zero = {name for name in seen if name in self._numbers and not zero[name]} | (
            self._not_zero - zero.keys()
        )
        return doubted
