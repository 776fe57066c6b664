"""Water and steam, as cubics fitted to IAPWS-IF97. Units are MPa, degrees C, kg/m3 and kJ/kg."""

from typing import NamedTuple


class Saturation(NamedTuple):
    temperature: float
    water_density: float
    steam_density: float
    water_enthalpy: float
    steam_enthalpy: float


_SATURATION = (  # in the pressure less 7
    (285.838, 9.66456, -0.545024, 0.0464506),
    (739.717, -17.8471, 0.382707, -0.050697),
    (36.5233, 5.83645, 0.137586, 0.00628106),
    (1267.47, 51.469, -2.08491, 0.203885),
    (2772.58, -13.022, -1.00178, 0.0462145),
)


def saturation(pressure: float) -> Saturation:
    """From 5 to 9 MPa."""
    p = pressure - 7
    return Saturation(*[a + p * (b + p * (c + p * d)) for a, b, c, d in _SATURATION])


def feed_enthalpy(temperature: float) -> float:
    """From 30 to 240 degrees C, at 7 MPa."""
    t = temperature / 100
    return 5.5826 + t * (423.4165 + t * (-9.98656 + t * 5.298525))


def primary_enthalpy(temperature: float, pressure: float) -> float:
    """From 285 to 328 degrees C, and 15 to 16 MPa."""
    t, p = temperature - 305, pressure - 15.5
    return 1365.194 + t * (5.585437 + t * (0.0150832 + t * 1.72788e-4)) - p * (1.2155 + 0.04954 * t)
