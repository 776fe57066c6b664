"""Mass and energy balances of a U-tube steam generator of 853 MW.

Primary water passes four lumps of tube, each with its metal. The riser boils with a quality that
grows evenly with height, which gives its mean void as in Åström and Bell's drum model. Its
buoyancy drives the recirculation against friction. What leaves the riser is parted into steam,
for the dome, and water, which mixes with the feed in the downcomer.

More steam lowers the pressure and swells the riser, which pushes water into the downcomer: the
level rises though mass is leaving. Less steam shrinks it in the same way.
"""

import math
from dataclasses import dataclass

from simulators.utsg.water import Saturation, feed_enthalpy, primary_enthalpy, saturation

_LUMPS, _PRIMARY_MASS, _METAL_CAPACITY = 4, 22_000.0, 21_000.0  # kg; kJ/K
_PRIMARY_FILM, _BOILING_FILM = 105_000.0, 115_000.0  # kW/K; the first at the usual flow
_RISER, _VESSEL, _USUAL_DOWNCOMER, _SURFACE = 45.0, 165.0, 40.0, 10.0  # m3, and m2
_USUAL_FLOW = 4480.0  # kg/s, of the primary
_CIRCULATION, _CIRCULATION_S = 2340.0, 3.0  # kg/s if the riser held only steam
_SUBSTEP_S = 0.25


@dataclass(frozen=True, slots=True)
class Boundary:
    """The paper's one control and five disturbances, in kg/s, degrees C and MPa."""

    feed: float
    steam: float
    hot_leg: float
    feed_temperature: float
    primary_flow: float = _USUAL_FLOW
    primary_pressure: float = 15.5


def mean_void(quality: float, water: Saturation) -> float:
    gap = water.water_density - water.steam_density
    eta = gap * quality / water.steam_density
    return water.water_density / gap * (1 - math.log1p(eta) / eta)


def _riser(quality: float, water: Saturation, pressure: float) -> tuple[float, float, float]:
    """Its void, its mass, and its internal energy."""
    void = mean_void(quality, water)
    liquid, steam = _RISER * (1 - void) * water.water_density, _RISER * void * water.steam_density
    enthalpy = liquid * water.water_enthalpy + steam * water.steam_enthalpy
    return void, liquid + steam, enthalpy - 1000 * pressure * _RISER


class SteamGenerator:
    def __init__(self, boundary: Boundary) -> None:
        """At rest at this boundary, with the level at zero."""
        self.pressure, self.quality, self.recirculation = 7.3, 0.1, 1500.0
        self._downcomer, self._inlet_enthalpy, self.heat = _USUAL_DOWNCOMER, 1230.0, 0.0
        self._primary, self._metal = [292.0] * _LUMPS, [290.0] * _LUMPS
        for _ in range(600):
            self.advance(1.0, boundary)
            self._downcomer = _USUAL_DOWNCOMER

    @property
    def level(self) -> float:
        """In cm above its set point."""
        return 100 * (self._downcomer - _USUAL_DOWNCOMER) / _SURFACE

    @property
    def void(self) -> float:
        return mean_void(self.quality, saturation(self.pressure))

    @property
    def cold_leg(self) -> float:
        return self._primary[-1]

    def contents(self) -> tuple[float, float]:
        """The mass (kg) and the internal energy (kJ) of the secondary side."""
        water, dome = saturation(self.pressure), _VESSEL - _RISER - self._downcomer
        _, mass, energy = _riser(self.quality, water, self.pressure)
        liquid, steam = self._downcomer * water.water_density, dome * water.steam_density
        energy += liquid * self._inlet_enthalpy + steam * water.steam_enthalpy
        return mass + liquid + steam, energy - 1000 * self.pressure * (_VESSEL - _RISER)

    def advance(self, seconds: float, boundary: Boundary, fouling: float = 0.0) -> None:
        """`fouling` is the deposit's resistance, as a share of the boiling film's."""
        for _ in range(round(seconds / _SUBSTEP_S)):
            water = saturation(self.pressure)
            self._conduct(boundary, water.temperature, _BOILING_FILM / (1 + fouling) / _LUMPS)
            self._boil(boundary, water)

    def _conduct(self, boundary: Boundary, boiling: float, outer: float) -> None:
        inner = _PRIMARY_FILM * (boundary.primary_flow / _USUAL_FLOW) ** 0.8 / _LUMPS
        metal_rate, pressure = _METAL_CAPACITY / _LUMPS / _SUBSTEP_S, boundary.primary_pressure
        upstream, self.heat = primary_enthalpy(boundary.hot_leg, pressure), 0.0
        for i, (primary, metal) in enumerate(zip(self._primary, self._metal, strict=True)):
            metal = (metal_rate * metal + inner * primary + outer * boiling) / (
                metal_rate + inner + outer
            )
            enthalpy = primary_enthalpy(primary, pressure)
            capacity = (primary_enthalpy(primary + 1, pressure) - enthalpy) * _PRIMARY_MASS / _LUMPS
            gained = boundary.primary_flow * (upstream - enthalpy) - inner * (primary - metal)
            self._primary[i], self._metal[i] = primary + _SUBSTEP_S * gained / capacity, metal
            upstream = enthalpy
            self.heat += outer * (metal - boiling)

    def _boil(self, boundary: Boundary, water: Saturation) -> None:
        p, x, inflow, inlet = self.pressure, self.quality, self.recirculation, self._inlet_enthalpy
        _, rho_w, rho_s, h_w, h_s = water
        nudged, dome = saturation(p + 1e-5), _VESSEL - _RISER - self._downcomer
        void, mass, energy = _riser(x, water, p)
        _, mass_by_p, energy_by_p = _riser(x, nudged, p + 1e-5)
        _, mass_by_x, energy_by_x = _riser(x + 1e-6, water, p)
        mass_p, mass_x = (mass_by_p - mass) / 1e-5, (mass_by_x - mass) / 1e-6
        rho_w_p, rho_s_p = (nudged[1] - rho_w) / 1e-5, (nudged[2] - rho_s) / 1e-5
        condensing_p = dome * (rho_s * (nudged[4] - h_s) / 1e-5 - 1000) / (h_s - h_w)

        # The riser's energy, and the volume that the dome and the downcomer share, are two linear
        # equations in the rates of pressure and quality. The outflow is inflow - d(mass)/dt.
        exit_enthalpy, exit_volume = h_w + x * (h_s - h_w), x / rho_s + (1 - x) / rho_w
        a = (energy_by_p - energy) / 1e-5 - exit_enthalpy * mass_p
        b = (energy_by_x - energy) / 1e-6 - exit_enthalpy * mass_x
        heat = self.heat + inflow * (inlet - exit_enthalpy)
        c = exit_volume * mass_p + condensing_p * (1 / rho_s - 1 / rho_w)
        c += dome * rho_s_p / rho_s + self._downcomer * rho_w_p / rho_w
        d = exit_volume * mass_x
        volume = inflow * exit_volume - boundary.steam / rho_s + (boundary.feed - inflow) / rho_w
        p_rate = (heat * d - b * volume) / (a * d - b * c)
        x_rate = (a * volume - c * heat) / (a * d - b * c)

        returned = (inflow - mass_p * p_rate - mass_x * x_rate) * (1 - x) + condensing_p * p_rate
        mixed = returned * (h_w - inlet) + 1000 * self._downcomer * p_rate
        mixed += boundary.feed * (feed_enthalpy(boundary.feed_temperature) - inlet)
        gained = returned + boundary.feed - inflow - self._downcomer * rho_w_p * p_rate
        self._inlet_enthalpy += _SUBSTEP_S * mixed / (rho_w * self._downcomer)
        self._downcomer = min(max(self._downcomer + _SUBSTEP_S * gained / rho_w, 5.0), 100.0)
        self.pressure = min(max(p + _SUBSTEP_S * p_rate, 4.0), 10.0)
        self.quality = min(max(x + _SUBSTEP_S * x_rate, 1e-4), 0.9)
        head = max(void + (self._downcomer - _USUAL_DOWNCOMER) / _SURFACE / 10, 0.01)  # of 10 m
        driven = _CIRCULATION * math.sqrt(head) * rho_w / 741.7
        self.recirculation += (driven - inflow) * _SUBSTEP_S / _CIRCULATION_S
