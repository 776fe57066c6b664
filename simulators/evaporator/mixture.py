"""Methanol and water at 1 atm: Antoine's vapour pressures, NRTL, and ideal enthalpies.

Fractions are of methanol, by moles. Enthalpies are J/mol above the liquids at 298.15 K.
"""

import math
from functools import lru_cache

_PRESSURE, _ALPHA, AMBIENT = 101_325.0, 0.2999, 298.15


def _partial_pressures(x: float, kelvin: float) -> tuple[float, float]:
    w, t12, t21 = 1 - x, -95.132 / kelvin, 398.953 / kelvin
    g12, g21 = math.exp(-_ALPHA * t12), math.exp(-_ALPHA * t21)
    a, b = x + w * g21, w + x * g12
    methanol = x * math.exp(w * w * (t21 * (g21 / a) ** 2 + t12 * g12 / b**2))
    water = w * math.exp(x * x * (t12 * (g12 / b) ** 2 + t21 * g21 / a**2))
    return (
        methanol * 10 ** (10.20277 - 1580.08 / (kelvin - 33.65)),
        water * 10 ** (10.11564 - 1687.537 / (kelvin - 42.98)),
    )


@lru_cache(maxsize=8)
def bubble_point(x: float) -> tuple[float, float]:
    """The temperature at which this liquid boils, and its vapour's fraction."""
    kelvin = 373.15 - 35.4 * math.sqrt(x)
    for _ in range(5):  # Clausius and Clapeyron give the slope well enough
        methanol, water = _partial_pressures(x, kelvin)
        kelvin -= math.log((methanol + water) / _PRESSURE) * kelvin**2 / (4950 - 500 * x)
    return kelvin, methanol / (methanol + water)


def heat_capacity(x: float) -> float:
    return 75.4 + (86.0 - 75.4) * x


def vapour_enthalpy(y: float, kelvin: float) -> float:
    above = kelvin - AMBIENT
    return y * (37_430 + 46.0 * above) + (1 - y) * (43_990 + 33.8 * above)
