"""The model assumed of the motor-pump: eqs. 18 to 20, 22 and 23 of Parlos, Menon and Atiya.

Its constants are a data sheet's, some per cent from the plant's. It knows nothing of the pump's
head or of the throttle: flow is a wandering multiple of speed.

Input: `voltage` (V). Readings: `current` (A), `speed` (rad/s), `flow` (kg/s). Further states:
`flow_ratio` (kg/rad), `warming` (K), `cold_resistance` and `resistance` (ohm), `flux` (V s).
"""

from typing import Any

import numpy as np

from firmware_py.models.assumed import AssumedModel, Parameter, State
from firmware_py.models.equations import Equations

_COLD_RESISTANCE, _FLUX, _FLOW_RATIO = 1.42, 1.24, 0.002
_INERTIA, _STATIC_FRICTION, _VISCOUS_FRICTION, _PUMP = 0.28, 0.7, 0.009, 0.36
_COPPER, _KELVIN_A_WATT, _COOLING_S = 0.0039, 0.1, 480.0
_DATA_SHEET = {
    "friction": Parameter(_STATIC_FRICTION, 0.1),
    "viscosity": Parameter(_VISCOUS_FRICTION, 0.001),
    "pump": Parameter(_PUMP, 0.025),
    "kelvin_a_watt": Parameter(_KELVIN_A_WATT, 0.02),
    "winding": Parameter(_COLD_RESISTANCE, 0.18),
    "field": Parameter(_FLUX, 0.1),
}
_MEMORY_S = 5000.0  # in which what wanders is expected back at its usual value
_FAULT_S = 75.0  # in which a fault is taken to develop


def model(period: float = 1.0) -> AssumedModel:
    """The armature's time constant is 20 ms, so `period` should be 0.1 s or more."""
    back, root = period / _MEMORY_S, period**0.5

    def step(x: Any, u: Any, parameters: Any) -> Any:
        _, speed, ratio, warming, cold, _, flux = x
        friction, viscosity, pump, kelvin_a_watt, winding, field = parameters
        resistance = cold * (1 + _COPPER * warming)
        drag = pump * ratio * speed
        torque = flux * (u[0] - flux * speed) / resistance - (viscosity + drag) * speed
        damping = flux * flux / resistance + 2 * drag + viscosity
        settled = np.expm1(damping * (-period / _INERTIA))
        speed = speed - (torque - friction) / damping * settled
        current = (u[0] - flux * speed) / resistance
        heating = kelvin_a_watt * resistance * current * current
        return (
            current,
            speed,
            ratio + 10 * back * (_FLOW_RATIO - ratio),
            warming + (heating - warming) * (period / _COOLING_S),
            cold + back * (winding - cold),
            resistance,
            flux + back * (field - flux),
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
        observe=lambda x, u, _: (x[0], x[1], x[2] * x[1]),
        start=start,
        parameters=_DATA_SHEET,
    )


def _acceleration(
    torque: Any, speed: Any, friction: Any, viscosity: Any, pump: Any, flow: Any
) -> Any:
    return (torque - friction - (viscosity + pump * flow) * speed) / _INERTIA


def _heating(warming: Any, resistance: Any, current: Any, kelvin_a_watt: Any) -> Any:
    return (kelvin_a_watt * resistance * current**2 - warming) / _COOLING_S


def equations() -> Equations:
    """The same plant, with how well a data sheet knows each constant, and with its two faults.

    A fault is a change that develops in a minute or so, and not a limit on a value, since a
    healthy motor of this type may lie near any limit that would catch a faulty one.
    """
    plant = Equations(substeps=2, stiff=True)  # the rotor settles in a fifth of a second
    plant.input("voltage", "V")
    for name, unit, wanders_in in (
        ("friction", "N m", None),
        ("viscosity", "N m s", None),
        ("pump", "m2/rad", None),
        ("kelvin_a_watt", "K/W", None),
        ("winding", "ohm", 50_000),
        ("field", "V s", 20_000),
    ):
        known = _DATA_SHEET[name]
        plant.constant(name, known.value, unit, sd=known.sd, wanders_in=wanders_in)
    plant.constant("flow_ratio", _FLOW_RATIO, "kg/rad", sd=5e-4, wanders_in=2000)

    # Far oftener than they come. A fault that is slow to be believed is laid on the constants.
    plant.fault("winding_fault", every=20_000)
    plant.fault("flux_loss", every=20_000)
    plant.constant("winding_size", 0.35, sd=0.2, wanders_in=2000)
    plant.constant("loss_size", 0.15, sd=0.08, wanders_in=2000)
    plant.state(
        "added",
        lambda added, winding_fault, winding_size: (
            (winding_fault * winding_size - added) / _FAULT_S
        ),
        start=(0, 1e-3),
    )
    plant.state(
        "lost",
        lambda lost, flux_loss, loss_size: (flux_loss * loss_size - lost) / _FAULT_S,
        start=(0, 1e-3),
    )

    plant.state("speed", _acceleration, "rad/s", start=(145, 20), drift=0.02, low=0)
    plant.state("warming", _heating, "K", start=(65, 40), drift=0.05, low=0, high=300)
    plant.variable("flux", lambda field, lost: field * (1 - lost), "V s")
    plant.variable("cold_resistance", lambda winding, added: winding * (1 + added), "ohm")
    plant.variable(
        "resistance",
        lambda cold_resistance, warming: cold_resistance * (1 + _COPPER * warming),
        "ohm",
    )
    plant.variable(
        "current",
        lambda voltage, flux, speed, resistance: (voltage - flux * speed) / resistance,
        "A",
    )
    plant.variable("torque", lambda flux, current: flux * current, "N m")
    plant.variable("flow", lambda flow_ratio, speed: flow_ratio * speed, "kg/s")
    for tag, noise in (("current", 0.21), ("speed", 0.62), ("flow", 0.005)):
        plant.sensor(tag, tag, noise)
    return plant
