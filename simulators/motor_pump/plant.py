"""Eqs. 18 to 21 of Parlos, Menon and Atiya, with our own constants for a 4 kW drive.

Two of them are not as printed. The pump's head goes with the speed squared (eq. 21), and the
armature is heated by the current squared and cools with a time constant (eq. 19).
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from simulators.instruments import Instrument
from simulators.registers import Register
from simulators.wander import Operator, Wander, towards

_INDUCTANCE, _COLD_RESISTANCE, _FLUX = 0.03, 1.5, 1.2  # H, ohm, V s
_INERTIA, _STATIC_FRICTION, _VISCOUS_FRICTION = 0.25, 0.8, 0.008  # kg m2, N m, N m s
_PUMP, _HEAD, _PIPE = 0.37, 6.9e-6, 1.4  # h_2, h_nn, and h_rr at a load of 100%
_COPPER, _KELVIN_A_WATT, _COOLING_S = 0.0039, 0.12, 400.0
_VOLTS_A_SECOND, _LOAD_A_SECOND, _FAULT_S = 2.0, 1.0, 60.0
_SUBSTEPS = 10

REGISTERS = tuple(
    Register(tag, 2 * n) for n, tag in enumerate(("voltage", "current", "speed", "flow"))
)


class MotorPump:
    """Truth: `voltage` (V), `current` (A), `speed` (rad/s), `flow` (kg/s), `load` (%), and what no
    sensor measures: `resistance` and `cold_resistance` (ohm), `flux` (V s) and the armature's
    `warming` (K).

    Inputs: `voltage` and `load`, the throttle, which left alone are moved about by an operator.
    Faults, which develop over a minute: `winding_fault` adds its size times the resistance, and
    `flux_loss` takes its size times the flux.
    """

    period = 1.0
    inputs: Mapping[str, float] = {"voltage": math.nan, "load": math.nan}
    faults: Sequence[str] = ("winding_fault", "flux_loss")
    instruments: Sequence[Instrument] = (
        Instrument("voltage", "voltage", "V", noise_sd=0.2),
        Instrument("current", "current", "A", noise_sd=0.2),
        Instrument("speed", "speed", "rad/s", noise_sd=0.6),
        Instrument("flow", "flow", "kg/s", noise_sd=0.005),
    )

    def __init__(self, rng: np.random.Generator) -> None:
        self._drive = Operator(rng, (170.0, 240.0), (40, 200))
        self._throttle = Operator(rng, (50.0, 120.0), (60, 400))
        self._brushes, self._field = Wander(rng, 0.02, 5000), Wander(rng, 0.03, 3000)
        self._pipe = Wander(rng, 0.01, 30)
        self._voltage = self._load = self._warming = math.nan
        self._current = self._speed = self._flow = self._winding = self._lost = 0.0

    def step(self, inputs: Mapping[str, float], faults: Mapping[str, float]) -> Mapping[str, float]:
        wanted = self._drive.step(inputs["voltage"]), self._throttle.step(inputs["load"])
        self._voltage = towards(self._voltage, min(max(wanted[0], 0.0), 300.0), _VOLTS_A_SECOND)
        self._load = towards(self._load, min(max(wanted[1], 20.0), 200.0), _LOAD_A_SECOND)
        self._winding += (max(faults.get("winding_fault", 0.0), -0.9) - self._winding) / _FAULT_S
        self._lost += (min(faults.get("flux_loss", 0.0), 0.9) - self._lost) / _FAULT_S
        cold = _COLD_RESISTANCE * (1 + self._brushes.step()) * (1 + self._winding)
        flux = _FLUX * (1 + self._field.step()) * (1 - self._lost)
        pipe = _PIPE * (1 + self._pipe.step()) / (self._load / 100) ** 2
        if math.isnan(self._warming):  # it has been running for a while
            self._turn(30, 1.15 * cold, flux, pipe)
            self._warming = _KELVIN_A_WATT * 1.15 * cold * self._current**2
        resistance = cold * (1 + _COPPER * self._warming)
        self._turn(1, resistance, flux, pipe)
        heating = min(_KELVIN_A_WATT * resistance * self._current**2, 300.0)
        self._warming += (heating - self._warming) / _COOLING_S
        return {
            "voltage": self._voltage,
            "current": self._current,
            "speed": self._speed,
            "flow": self._flow,
            "load": self._load,
            "resistance": resistance,
            "cold_resistance": cold,
            "flux": flux,
            "warming": self._warming,
        }

    def _turn(self, seconds: int, resistance: float, flux: float, pipe: float) -> None:
        """Each equation is implicit in its own variable, as the armature's is stiff."""
        current, speed, flow, dt = self._current, self._speed, self._flow, 1 / _SUBSTEPS
        for _ in range(seconds * _SUBSTEPS):
            drive = self._voltage - flux * speed
            current = (_INDUCTANCE * current + dt * drive) / (_INDUCTANCE + dt * resistance)
            momentum = _INERTIA * speed + dt * (flux * current - _STATIC_FRICTION)
            speed = max(momentum / (_INERTIA + dt * (_VISCOUS_FRICTION + _PUMP * flow)), 0.0)
            flow = (flow + dt * _HEAD * speed**2) / (1 + dt * pipe * flow)
        self._current, self._speed, self._flow = current, speed, flow
