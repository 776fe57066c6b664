"""An energy balance of the heat exchanger, against which its faults show. Its period is 2 s.

The tubes are one effectiveness, the pipe is three lags, and the inlet is taken as 25 degrees C.

Inputs: the steam valve `FV202` and the water flow `FT203` (%). Readings: the outlet `TT201`
(degrees C) and the steam flow `FT202` (%).
"""

from typing import Any

import numpy as np

from firmware_py.models.assumed import AssumedModel, State

_PERIOD_S, _INLET, _VALVE_SHARE = 2.0, 25.0, 0.39  # the last is of a move, done in a step
_FULL_WATER, _FULL_STEAM, _STEAM_ENTHALPY, _WATER_HEAT = 1.27, 0.075, 2750.0, 4.18
_CONDUCTANCE, _LOSS, _SHELL_CAPACITY, _LAG_MASS = 0.55, 0.038, 9.5, 3.1


def _rates(steam: Any, flow: Any) -> tuple[Any, Any, Any, Any]:
    """The water (kg/s), its effectiveness, and the shell's heat (kW) and losses (kW/K) at 25."""
    water, condensing = _FULL_WATER * np.maximum(flow, 1.0) / 100, _FULL_STEAM * steam / 100
    units = _CONDUCTANCE * (2 * water / _FULL_WATER) ** 0.8 / (water * _WATER_HEAT)
    share = units / (1 + 2 * units / 3)
    losses = _LOSS + _WATER_HEAT * (condensing + share * water)
    return water, share, condensing * (_STEAM_ENTHALPY - _WATER_HEAT * _INLET), losses


def _step(x: Any, u: Any) -> Any:
    steam = x[0] + _VALVE_SHARE * (u[0] - x[0])
    water, share, heat, losses = _rates((steam + x[0]) / 2, u[1])
    shell = x[1] - (_INLET + heat / losses - x[1]) * np.expm1(-_PERIOD_S * losses / _SHELL_CAPACITY)
    pace, pipe = _PERIOD_S * water / _LAG_MASS, [_INLET + share * (x[1] - _INLET), *x[2:]]
    lags = (own + np.minimum(pace, 1.0) * (up - own) for up, own in zip(pipe, x[2:], strict=False))
    return steam, shell, *lags


def _start(u: Any) -> Any:
    _, share, heat, losses = _rates(u[0], u[1])
    return u[0], _INLET + heat / losses, *[_INLET + share * heat / losses] * 3


def model() -> AssumedModel:
    return AssumedModel(
        states={
            "steam": State(0.005, 2.0),
            "shell": State(0.02, 5.0),
            **{name: State(0.003, 1.0) for name in ("tubes", "pipe", "outlet")},
        },
        inputs=("FV202", "FT203"),
        readings={"TT201": 0.2, "FT202": 0.1},
        step=_step,
        observe=lambda x, u: (x[4], x[0]),
        start=_start,
    )
