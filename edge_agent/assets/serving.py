"""The outlet that keeps the Modbus server's registers up to date."""

import time as clock
from collections.abc import Mapping, Sequence

from edge_agent.assets.asset import Outcome
from edge_agent.assets.registers import RegisterMap
from edge_agent.field.server import RegisterServer
from edge_agent.site.devices import parse_endpoint
from edge_agent.site.serve import Serve

_STALE_CYCLES, _LEAST_STALE_S = 3, 2.0


class Serving:
    """If the cycles stop, every register goes to its sentinel, the heartbeat included."""

    def __init__(self, serve: Serve, registers: RegisterMap, cycle_period: float) -> None:
        self._serve, self._registers = serve, registers
        self.change_to(registers, cycle_period)
        self._latest = (0.0, registers.unknown)  # until when it is good, and the block
        at = parse_endpoint(serve.url)
        self._server = RegisterServer(
            at.address, at.port, serve.max_clients, registers.first, self._block
        )

    @property
    def problems(self) -> Sequence[str]:
        return [problem] if (problem := self._server.problem) else []

    def can_serve(self, serve: Serve, registers: RegisterMap) -> bool:
        """Whether this server, with its clients, can go on under these settings."""
        own = self._serve.url, self._serve.max_clients, self._registers.first
        return own == (serve.url, serve.max_clients, registers.first)

    def change_to(self, registers: RegisterMap, cycle_period: float) -> None:
        """The block that stands is served until the next cycle."""
        registers.continue_from(self._registers)
        self._registers = registers
        self._good_for_s = max(_STALE_CYCLES * cycle_period, _LEAST_STALE_S)

    def take(self, time: float, values: Mapping[str, float], outcomes: Sequence[Outcome]) -> None:
        self._latest = clock.monotonic() + self._good_for_s, self._registers.after(outcomes)

    def close(self) -> None:
        self._server.close()

    def _block(self) -> bytes:
        good_until, block = self._latest
        return block if clock.monotonic() < good_until else self._registers.unknown
