"""The model assumed of the motor-pump: eqs. 18 to 20, 22 and 23 of Parlos, Menon and Atiya.

Its constants are a data sheet's, some per cent from the plant's. It knows nothing of the pump's
head or of the throttle: flow is a wandering multiple of speed.

Input: `voltage` (V). Readings: `current` (A), `speed` (rad/s), `flow` (kg/s). Further states:
`flow_ratio` (kg/rad), `warming` (K), `cold_resistance` and `resistance` (ohm), `flux` (V s).
"""

from typing import Any

import numpy as np

from firmware_py.models.assumed import AssumedModel, State

_COLD_RESISTANCE, _FLUX, _FLOW_RATIO = 1.42, 1.24, 0.002
_INERTIA, _STATIC_FRICTION, _VISCOUS_FRICTION, _PUMP = 0.28, 0.7, 0.009, 0.36
_COPPER, _KELVIN_A_WATT, _COOLING_S = 0.0039, 0.1, 480.0
_MEMORY_S = 5000.0  # in which what wanders is expected back at its usual value


def model(period: float = 1.0) -> AssumedModel:
    """The armature's time constant is 20 ms, so `period` should be 0.1 s or more."""
    back, root = period / _MEMORY_S, period**0.5

    def step(x: Any, u: Any) -> Any:
        _, speed, ratio, warming, cold, _, flux = x
        resistance = cold * (1 + _COPPER * warming)
        drag = _PUMP * ratio * speed
        torque = flux * (u[0] - flux * speed) / resistance - (_VISCOUS_FRICTION + drag) * speed
        damping = flux * flux / resistance + 2 * drag + _VISCOUS_FRICTION
        settled = np.expm1(damping * (-period / _INERTIA))
        speed = speed - (torque - _STATIC_FRICTION) / damping * settled
        current = (u[0] - flux * speed) / resistance
        heating = _KELVIN_A_WATT * resistance * current * current
        return (
            current,
            speed,
            ratio + 10 * back * (_FLOW_RATIO - ratio),
            warming + (heating - warming) * (period / _COOLING_S),
            cold + back * (_COLD_RESISTANCE - cold),
            resistance,
            flux + back * (_FLUX - flux),
        )

    def start(u: Any) -> Any:
        speed = 0.7 * u[0]
        current = _PUMP * _FLOW_RATIO * speed**2 / _FLUX + 1.6
        warming = _KELVIN_A_WATT * 1.15 * _COLD_RESISTANCE * current**2
        resistance = _COLD_RESISTANCE * (1 + _COPPER * warming)
        return current, speed, _FLOW_RATIO, warming, _COLD_RESISTANCE, resistance, _FLUX

    return AssumedModel(
        states={
            "current": State(0.1, 5.0),
            "speed": State(0.2, 20.0, low=0.0),
            "flow_ratio": State(1.5e-5 * root, 5e-4, low=0.0),
            "warming": State(0.05 * root, 15.0, low=0.0, high=300.0),
            "cold_resistance": State(0.003 * root, 0.1, low=0.3),
            "resistance": State(1e-4, 0.2, low=0.3),
            "flux": State(0.001 * root, 0.05, low=0.1),
        },
        inputs=("voltage",),
        readings={"current": 0.2, "speed": 0.6, "flow": 0.005},
        step=step,
        observe=lambda x, u: (x[0], x[1], x[2] * x[1]),
        start=start,
    )
