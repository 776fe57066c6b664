"""A Modbus line on a clock of our own, so that hours of timeouts and stalls take a moment.

It is the worst converter there is: it sends each reply to whoever is connected when the reply is
ready, under the newest transaction id.
"""

import struct
import time
from collections import deque
from pathlib import Path
from types import SimpleNamespace

from edge_agent import cycle
from edge_agent.field import poller
from edge_agent.field.modbus import link
from edge_agent.site.file import site_from
from tests.support.rogue import framed, unframed

EPOCH = 1_800_000_000


class VirtualLine:
    """`serve(unit, function, address, count)` gives the delay and the reply's PDU, or None."""

    def __init__(self, monkeypatch, scheme, serve):
        self.now, self.scheme, self.serve = 0.0, scheme, serve
        self._replies, self._transaction = deque(), b""
        clock = SimpleNamespace(monotonic=lambda: self.now, sleep=self.pause, time=time.time)
        monkeypatch.setattr(link, "time", clock)
        monkeypatch.setattr(cycle, "time", clock)
        monkeypatch.setattr(poller, "monotonic", clock.monotonic)
        monkeypatch.setattr(cycle.GatewayBeat.__init__, "__defaults__", (lambda: EPOCH + self.now,))
        monkeypatch.setattr(link, "Port", self._connect)

    def site(self, devices, **sections):
        devices = {name: {"url": f"{self.scheme}://line"} | keys for name, keys in devices.items()}
        return site_from({"devices": devices, **sections}, Path("site.toml"))

    def pause(self, seconds):
        self.now += seconds and seconds + 1e-6
        return True

    def _connect(self, *_):
        while self._replies and self._replies[0][0] < self.now:  # nobody was there to hear these
            self._replies.popleft()
        return self

    def send(self, frame):
        self._transaction, unit, pdu = unframed(self.scheme, frame)
        if answer := self.serve(unit, *struct.unpack(">BHH", pdu[:5])):
            delay, reply = answer
            free_at = max(self.now, self._replies[-1][0] if self._replies else 0.0)
            self._replies.append((free_at + delay, unit, reply))

    def receive(self, deadline):
        if self._replies and self._replies[0][0] <= max(deadline, self.now):
            ready, unit, reply = self._replies.popleft()
            self.now = max(self.now, ready)
            return framed(self.scheme, self._transaction, unit, reply)
        self.now = max(self.now, deadline)
        return b""

    def close(self):
        pass


def words_reply(function, words):
    return struct.pack(f">BB{len(words)}H", function, 2 * len(words), *words)


def run_cycle(line, running):
    """One cycle and every poll that it began, however long they take."""
    tick, values = running.next(line.pause)
    assert running.poller.wait(60)
    running.done()
    return tick, values
