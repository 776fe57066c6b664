"""The model assumed of the batch evaporator, with the nominal constants of its recipe.

It has no heat loss, one heat capacity, and fitted curves in place of an activity model.

Input: the PLC's `phase`. Readings: `temperature`, `heating_supply` and `cooling_supply` (K),
`methanol` (mole fraction), `holdup_upper` and `holdup_lower` (mol). The states are the variables
of the paper's Table 3, less the vapour's holdup, which is always zero there.
"""

from typing import Any

import numpy as np

from firmware_py.models.assumed import AssumedModel, State

_AMBIENT, _HEATING_SUPPLY, _COOLING_SUPPLY = 298.15, 400.0, 288.0
_HEATER, _COOLER, _FEED, _FEED_FRACTION = 17.5, 40.0, 5 / 60, 0.99  # W/K, W/K, mol/s
_MOLAR_HEAT, _METAL = 82.0, 3000.0  # J/(mol K), J/K


def _equilibrium(x: Any) -> tuple[Any, Any]:
    """The bubble point and the vapour's fraction, from 0.15 of methanol up."""
    kelvin = 367.7 + x * (-88.7 + x * (147.8 + x * (-138.0 + 49.0 * x)))
    return kelvin, 0.258 + x * (2.3 + x * (-4.135 + x * (4.02 - 1.448 * x)))


def model(period: float = 10.0, supply_thermometers: bool = True) -> AssumedModel:
    def step(x: Any, u: Any) -> Any:
        kelvin, methanol, holdup, phase = x[0], x[4], x[5], u[0]
        heat = (phase == 0) * _HEATER * (_HEATING_SUPPLY - kelvin)
        heat = heat + (phase == 1) * _COOLER * (_COOLING_SUPPLY - kelvin)
        fed, capacity = (phase == 2) * (_FEED * period), _METAL + _MOLAR_HEAT * holdup
        kelvin = kelvin + (heat * period + fed * _MOLAR_HEAT * (_AMBIENT - kelvin)) / capacity
        bubble, vapour = _equilibrium(methanol)
        excess = np.maximum(kelvin - bubble, 0.0) * (phase == 0)
        boiled, boiling = excess * capacity / (41_800 - 6600 * vapour), excess > 0
        holdup = holdup + fed - boiled
        gained = fed * (_FEED_FRACTION - methanol) - boiled * (vapour - methanol)
        methanol = methanol + gained / holdup
        fractions = boiling * (1 - vapour), boiling * vapour, 1 - methanol, methanol
        return kelvin - excess, *fractions, holdup

    readings = {"temperature": 0.1, "methanol": 0.003, "holdup_upper": 2.0, "holdup_lower": 2.0}
    if supply_thermometers:
        readings |= {"heating_supply": 0.5, "cooling_supply": 0.3}
    root, count = (period / 10) ** 0.5, len(readings)
    return AssumedModel(
        states={
            "tank_temperature": State(0.012 * root, 30.0),
            "vapour_water": State(1e-3, 0.1, 0.0, 1.0),
            "vapour_methanol": State(1e-3, 0.1, 0.0, 1.0),
            "liquid_water": State(1e-5, 0.3, 0.0, 1.0),
            "liquid_methanol": State(2e-5 * root, 0.3, 0.0, 1.0),
            "holdup": State(0.015 * root, 300.0, low=20.0),
        },
        inputs=("phase",),
        readings=readings,
        step=step,
        observe=lambda x, u: (x[0], x[4], x[5], x[5], _HEATING_SUPPLY, _COOLING_SUPPLY)[:count],
        start=lambda u: (_AMBIENT, 0.0, 0.0, 0.6, 0.4, 300.0),
        phases=("phase", ("heating", "cooling", "feeding", "done")),
    )
