"""Energy balances of a shell in which steam condenses, and of the water in its tubes.

Steam comes through a choked valve and leaves as condensate at the shell's temperature. The film
coefficient goes with the flow to the power 0.8, so at low flow the shell runs hotter and more heat
leaves with the condensate. A pipe in plug flow leads to the thermowell, which makes the dead time.
"""

import math
from collections import deque

FULL_FLOW = 1.27  # kg/s of water at 100%, so that 10 gpm is about half
_FULL_STEAM = 0.0752  # kg/s
_STEAM_ENTHALPY, WATER_HEAT = 2755.0, 4.18  # kJ/kg at the supply's pressure; kJ/(kg K)
_CONDUCTANCE = 0.56  # kW/K at half flow, when clean
_LOSS, _AMBIENT = 0.04, 25.0  # kW/K; degrees C
_SHELL_CAPACITY = 9.0  # kJ/K
_CELLS, _CELL_MASS, _PIPE_MASS = 3, 0.9, 6.3  # kg
_VALVE_S, _THERMOWELL_S = 4.0, 2.0
_SUBSTEP_S = 0.25


class Exchanger:
    """Valves and flows are in per cent, and temperatures in degrees C."""

    def __init__(self, steam: float, water: float, inlet: float) -> None:
        self.steam = steam
        self._shell, self._cells, self.outlet = inlet, [inlet] * _CELLS, inlet
        self._pipe = deque([[_PIPE_MASS, inlet]])  # slugs of water: mass, temperature
        self.advance(600.0, steam, water, inlet, 0.0)

    def advance(
        self, seconds: float, valve: float, water: float, inlet: float, fouling: float
    ) -> None:
        """`fouling` is the deposit's resistance, as a share of the clean wall's at half flow."""
        flow = FULL_FLOW * min(max(water, 1.0), 100.0) / 100
        conductance = _CONDUCTANCE / ((2 * flow / FULL_FLOW) ** -0.8 + fouling) / _CELLS
        for _ in range(round(seconds / _SUBSTEP_S)):
            self.steam += (valve - self.steam) * (1 - math.exp(-_SUBSTEP_S / _VALVE_S))
            heat = _FULL_STEAM * self.steam / 100 * (_STEAM_ENTHALPY - WATER_HEAT * self._shell)
            heat -= _LOSS * (self._shell - _AMBIENT)
            upstream = inlet
            for i, cell in enumerate(self._cells):
                taken = conductance * (self._shell - cell)
                self._cells[i] += (
                    _SUBSTEP_S * (flow * (upstream - cell) + taken / WATER_HEAT) / _CELL_MASS
                )
                heat, upstream = heat - taken, cell
            self._shell += _SUBSTEP_S * heat / _SHELL_CAPACITY
            arrived = self._through_pipe(flow * _SUBSTEP_S, upstream)
            self.outlet += (arrived - self.outlet) * (1 - math.exp(-_SUBSTEP_S / _THERMOWELL_S))

    def _through_pipe(self, mass: float, temperature: float) -> float:
        self._pipe.append([mass, temperature])
        left, heat = mass, 0.0
        while left > 1e-12:
            taken = min(left, self._pipe[0][0])
            heat, left = heat + taken * self._pipe[0][1], left - taken
            self._pipe[0][0] -= taken
            if self._pipe[0][0] <= 1e-12:
                self._pipe.popleft()
        return heat / mass
