"""Mole balances of the gas loop and the water loop. Amounts are standard litres, water's too.

    feeds + recycle -> reactor -> condenser -> store -> membrane's shell -> regulator -> vent
                                      |                      `-> suction -> compressor -> recycle
                                    tank -> purge tank -> separator -> electrolyser -> H2, O2

Gases are lists of H2, CO2 and CO. Flows are in slpm and pressures in kPa.
"""

import math
from dataclasses import dataclass

ATMOSPHERE = 101.3
TANK = 311.0  # standard litres of steam that fill a quarter-litre tank
_STORE_L, _TANK_L, _SHELL_L, _SUCTION_L = 4.45, 0.25, 0.35, 1.0
_PERMEANCES = tuple(
    2.55e-4 * figure for figure in (42.6, 42.6 / 5, 1.0)
)  # slpm a kPa, for a unit area
_PIPE, _CLEARANCE, _VENT, _VENT_OPENS = 0.0215, 0.035, 0.031, 400.0
_APPROACH = 0.45  # share of the way to equilibrium in one pass
_SOLUBILITY = 7e-4  # of CO2 in water at one atmosphere, mole for mole
_H2_AN_AMP = 0.0697 * 0.99  # ten cells, less what crosses over
_SEPARATOR = 8 * TANK
_SUBSTEPS = 16  # with fewer, the pipe rings when the flow is low
_MINUTES = 1 / 60 / _SUBSTEPS


@dataclass
class Drive:
    co2: float
    bottle: float
    current: float
    reactor_c: float = 400.0
    area: float = 27.1
    capacity: float = 0.32  # slpm a kPa of suction
    vent_share: float = 1.0
    leak: float = 0.0  # slpm at 450 kPa
    draining: bool = False
    impurity: float = 0.0  # the share of the CO2 feed that is hydrogen
    seepage: float = 0.0  # of cooling water into the tank, in tanks a second


def _shares(gas: list[float]) -> list[float]:
    total = sum(gas) or 1.0
    return [moles / total for moles in gas]


class Loops:
    def __init__(self, level: float, made_h2: float) -> None:
        """Near the steady state on the usual feeds."""
        self.store, self.shell, self.suction = (
            [11.07, 7.48, 2.24],
            [0.28, 0.52, 0.77],
            [0.42, 0.27, 0.06],
        )
        scale = 463 * (_STORE_L + _TANK_L * (1 - level / 100)) / ATMOSPHERE / sum(self.store)
        self.store = [moles * scale for moles in self.store]
        self.tank, self.purge, self.separator = TANK * level / 100, 0.33 * TANK, _SEPARATOR / 2
        self.dissolved = 0.0  # CO2, in the tank's water
        self.made_h2, self.stack_c = made_h2, 25 + 24 * made_h2
        self.feed_flow = self.recycle = self.vent = self.reacted = 0.0
        self.fed, self.left = [0.0] * 3, [0.0] * 3  # atoms of C, H and O since the start

    @property
    def pressures(self) -> tuple[float, float, float]:
        """Of the store, the shell and the suction. The tank's headspace is part of the store."""
        room = _STORE_L + _TANK_L * (1 - self.tank / TANK)
        parts = ((self.store, room), (self.shell, _SHELL_L), (self.suction, _SUCTION_L))
        store, shell, suction = (ATMOSPHERE * sum(gas) / litres for gas, litres in parts)
        return store, shell, suction

    def atoms(self) -> list[float]:
        h2, co2, co = (
            sum(moles) for moles in zip(self.store, self.shell, self.suction, strict=True)
        )
        return _atoms(h2, co2 + self.dissolved, co, self.tank + self.purge + self.separator)

    def advance_a_second(self, drive: Drive) -> None:
        for _ in range(_SUBSTEPS):
            self._gas(drive)
        self._water(drive)

    def _gas(self, drive: Drive) -> None:
        store, shell, suction = self.pressures
        y, x, p = _shares(self.store), _shares(self.shell), _shares(self.suction)
        drop = store - shell
        self.feed_flow = drop / math.sqrt(_PIPE * math.hypot(drop, 6.0) * 0.85)  # laminar when slow
        self.recycle = drive.capacity * max(suction - _CLEARANCE * (store - suction), 0.0)
        self.vent = _VENT * drive.vent_share * max(shell - _VENT_OPENS, 0.0)
        leak = drive.leak * max(store - ATMOSPHERE, 0.0) / (450 - ATMOSPHERE)
        h2, co2 = drive.bottle + drive.co2 * drive.impurity, drive.co2 * (1 - drive.impurity)
        inlet = [self.recycle * p[0] + h2, self.recycle * p[1] + co2, self.recycle * p[2]]
        inlet[0] += self.made_h2
        k = math.exp(4.33 - 4577.8 / (drive.reactor_c + 273.15))
        b, c = inlet[2] + k * (inlet[0] + inlet[1]), k * inlet[0] * inlet[1]
        self.reacted = _APPROACH * 2 * c / (b + math.sqrt(b * b + 4 * (1 - k) * c) or 1.0)
        onward = y if self.feed_flow > 0 else x
        for i, made in enumerate((-self.reacted, -self.reacted, self.reacted)):
            through = _PERMEANCES[i] * drive.area * (x[i] * shell - p[i] * suction)
            self.store[i] += _MINUTES * (inlet[i] + made - self.feed_flow * onward[i] - leak * y[i])
            self.shell[i] += _MINUTES * (self.feed_flow * onward[i] - through - self.vent * x[i])
            self.suction[i] += _MINUTES * (through - self.recycle * p[i])
        self.tank += _MINUTES * self.reacted
        self.separator -= _MINUTES * self.made_h2
        lost = [self.vent * x[i] + leak * y[i] for i in range(3)]
        self._count(self.fed, _MINUTES, _atoms(h2, co2, 0.0, 0.0))
        self._count(self.left, _MINUTES, _atoms(lost[0], lost[1], lost[2], 0.0, self.made_h2 / 2))

    def _water(self, drive: Drive) -> None:
        partial = _shares(self.store)[1] * self.pressures[0] / ATMOSPHERE
        absorbed = (_SOLUBILITY * partial * self.tank - self.dissolved) / 300
        running = drive.current > 0
        pumped = running * 2.1e-3 * max(self.tank - 0.3 * TANK, 0.0)
        onward = running * 1.9e-3 * max(self.purge - 0.3 * TANK, 0.0)
        drained = drive.draining * min(max(self.tank - 0.1 * TANK, 0.0), 0.035 * TANK)
        strength = self.dissolved / self.tank if self.tank else 0.0
        # Hydrogen bubbles through the purge tank, and takes the CO2 back to the gas loop.
        self.store[1] += strength * pumped - absorbed
        self.dissolved += absorbed - strength * (pumped + drained)
        self.tank += drive.seepage * TANK
        self._count(self.fed, 1.0, _atoms(0.0, 0.0, 0.0, drive.seepage * TANK))
        self.tank -= pumped + drained
        self.purge += pumped - onward
        self.separator += onward
        overflow = max(self.tank - TANK, 0.0)
        self.tank -= overflow
        self._count(self.left, 1.0, _atoms(0.0, strength * drained, 0.0, drained + overflow))
        self.made_h2 += 0.18 * (_H2_AN_AMP * drive.current * (self.separator > 0) - self.made_h2)
        self.stack_c += (25 + 24 * self.made_h2 - self.stack_c) / 550

    @staticmethod
    def _count(totals: list[float], minutes: float, atoms: list[float]) -> None:
        totals[:] = [total + minutes * rate for total, rate in zip(totals, atoms, strict=True)]


def _atoms(h2: float, co2: float, co: float, water: float, oxygen: float = 0.0) -> list[float]:
    return [co2 + co, 2 * (h2 + water), 2 * co2 + co + water + 2 * oxygen]
