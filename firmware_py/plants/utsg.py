"""The model assumed of the steam generator: five states, linearised at sixteen powers.

It has one lump of tube, no recirculation, and a drift-flux correlation for the void.

Inputs: `feed` and `steam` (kg/s), `hot_leg` and `feed_temperature` (degrees C). Reading: `level`
(cm). Further states: the riser's `void`, `pressure` (MPa), the `heat` that leaves the tubes, and
the `preheat` that the feed takes of it (kW).
"""

from typing import Any

import numpy as np

from firmware_py.models.assumed import AssumedModel, State
from firmware_py.models.schedule import scheduled

_FULL_STEAM, _CONDUCTANCE = 475.0, 20_500.0  # kg/s; kW/K from the hot leg
_LATENT, _DENSITY, _SPECIFIC_HEAT = 1490.0, 735.0, 4.75  # kJ/kg; kg/m3; kJ/(kg K)
_RISER_CAPACITY, _CAPACITY = 1.3e6, 2.4e6  # kJ/MPa
_RISER, _SURFACE = 42.0, 10.5  # m3; m2
_DISTRIBUTION, _DRIFT = 1.25, 125.0  # of the correlation; the second in kg/s
_TUBES_S, _MIXING_S, _VOID_S = 4.0, 20.0, 3.0
_POWERS = np.geomspace(0.03, 1.1, 16)


def _boiling(pressure: Any) -> Any:
    return 285.8 + 9.4 * (pressure - 7)


def _void(steam: Any) -> Any:
    return steam / (_DISTRIBUTION * steam + _DRIFT)


def _at_rest(u: Any) -> Any:
    steam = np.clip(u[1], 10.0, 1.2 * _FULL_STEAM)
    boiling = u[2] - steam * _LATENT / _CONDUCTANCE
    for _ in range(3):
        preheat = steam * _SPECIFIC_HEAT * (boiling - u[3])
        boiling = u[2] - (steam * _LATENT + preheat) / _CONDUCTANCE
    level = np.zeros_like(steam)
    return level, _void(steam), 7 + (boiling - 285.8) / 9.4, steam * _LATENT + preheat, preheat


def _second(x: Any, u: Any) -> Any:
    level, void, pressure, heat, preheat = x
    feed, steam, hot_leg, feed_temperature = u
    boiling = _boiling(pressure)
    heat = heat + (_CONDUCTANCE * (hot_leg - boiling) - heat) / _TUBES_S
    preheat = preheat + (feed * _SPECIFIC_HEAT * (boiling - feed_temperature) - preheat) / _MIXING_S
    rise = (heat - preheat - steam * _LATENT) / _CAPACITY
    swell = (_void((heat - preheat - _RISER_CAPACITY * rise) / _LATENT) - void) / _VOID_S
    level = level + 100 * ((feed - steam) / _DENSITY + _RISER * swell) / _SURFACE
    return level, void + swell, pressure + rise, heat, preheat


def model() -> AssumedModel:
    """For a period of 1 s."""
    steam = _FULL_STEAM * _POWERS
    programme = np.array([steam, steam, 292 + 34 * _POWERS, 226 * _POWERS**0.25])
    return AssumedModel(
        states={
            "level": State(0.1, 20.0),
            "void": State(0.001, 0.05, low=0.02, high=0.8),
            "pressure": State(0.001, 0.1, low=4.0, high=10.0),
            "heat": State(1000.0, 20_000.0),
            "preheat": State(300.0, 10_000.0),
        },
        inputs=("feed", "steam", "hot_leg", "feed_temperature"),
        readings={"level": 1.0},
        step=scheduled(_second, np.array(_at_rest(programme)).T, programme.T, along=1),
        observe=lambda x, u: x[:1],
        start=_at_rest,
    )
