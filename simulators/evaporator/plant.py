"""The solvent change of Olivier-Maget and others (2009, section 6), as a Petri net."""

from collections.abc import Mapping, Sequence

import numpy as np

from simulators.evaporator.mixture import AMBIENT, bubble_point, heat_capacity, vapour_enthalpy
from simulators.instruments import Instrument
from simulators.petri import Net, Transition, Variables
from simulators.registers import Register
from simulators.wander import Wander

PHASES = ("heating", "cooling", "feeding", "done")
_LEAST, _MOST, _COOLED, _PURE, _UNLOADING_S = 200.0, 800.0, 300.15, 0.95, 600.0
_CHARGE = {"holdup": 300.0, "methanol_moles": 120.0, "temperature": AMBIENT}
_FEED_FRACTION, _HEATING_SUPPLY, _COOLING_SUPPLY = 0.99, 400.0, 288.0
_CONSTANTS = {  # each with the share by which it differs from plant to plant, as an sd
    "feed_rate": (5 / 60, 0.01),  # mol/s
    "heater": (18.0, 0.015),  # W/K
    "cooler": (40.0, 0.015),
    "loss": (0.5, 0.2),
    "metal": (3000.0, 0.05),  # J/K
}
FAULTS = {  # in the order of the paper's Table 5, with what the size of each means
    "holdup_reads_high": "mol",
    "holdup_reads_low": "mol",
    "temperature_reads_high": "K",
    "temperature_reads_low": "K",
    "weak_feed": "share",
    "cold_heating_supply": "K",
    "weak_heating": "share",
    "warm_cooling_supply": "K",
    "weak_cooling": "share",
}
_SENSORS = (  # tag, what it measures, unit, the sd of its noise and of its calibration
    ("temperature", "sensed_temperature", "K", 0.1, 0.1),
    ("methanol", "methanol", "", 0.003, 0.002),
    ("holdup_upper", "sensed_holdup", "mol", 2.0, 1.0),
    ("holdup_lower", "holdup", "mol", 2.0, 1.0),
    ("heating_supply", "heating_supply", "K", 0.3, 0.2),
    ("cooling_supply", "cooling_supply", "K", 0.2, 0.1),
)
REGISTERS = (
    *(Register(sensor[0], 2 * n) for n, sensor in enumerate(_SENSORS)),
    Register("phase", 12, "uint16"),
)


def _tank(v: Variables) -> None:
    v["methanol"] = x = v["methanol_moles"] / v["holdup"]
    v["capacity"] = v["metal"] + v["holdup"] * heat_capacity(x)
    v["bubble_point"], v["equilibrium"] = bubble_point(x)
    v["sensed_temperature"] = v["temperature"] + v["temperature_error"]
    v["sensed_holdup"] = v["holdup"] + v["holdup_error"]
    v["heat"], v["feed"], v["vapour"] = v["loss"] * (AMBIENT - v["temperature"]), 0.0, 0.0


def _heater(v: Variables) -> None:
    v["heat"] += v["heater"] * (v["heating_supply"] - v["temperature"])


def _cooler(v: Variables) -> None:
    v["heat"] += v["cooler"] * (v["cooling_supply"] - v["temperature"])


def _feeder(v: Variables) -> None:
    v["feed"] = v["d_holdup"] = v["feed_rate"]
    v["d_methanol_moles"] = v["feed_rate"] * _FEED_FRACTION


def _liquid(v: Variables) -> None:
    chill = v["feed"] * heat_capacity(_FEED_FRACTION) * (v["temperature"] - AMBIENT)
    v["d_temperature"] = (v["heat"] - chill) / v["capacity"]


def _boiling(v: Variables) -> None:
    """The heat makes vapour, and raises the liquid to the bubble point of what is left."""
    x, y, kelvin = v["methanol"], v["equilibrium"], v["temperature"]
    rise = (bubble_point(x - 1e-5)[0] - v["bubble_point"]) / 1e-5 * (y - x) / v["holdup"]
    latent = vapour_enthalpy(y, kelvin) - heat_capacity(y) * (kelvin - AMBIENT)
    v["vapour"] = vapour = v["heat"] / (latent + v["capacity"] * rise)
    v["d_holdup"], v["d_methanol_moles"], v["d_temperature"] = -vapour, -vapour * y, rise * vapour


_PLACES = {
    "tank": _tank, "heater": _heater, "cooler": _cooler, "feeder": _feeder,
    "liquid": _liquid, "boiling": _boiling, **dict.fromkeys(PHASES),
}  # fmt: skip
_TRANSITIONS = (
    Transition(("heating", "heater"), ("cooling", "cooler"), lambda v: _LEAST - v["holdup"]),
    Transition(
        ("cooling", "cooler"), ("feeding", "feeder"), lambda v: _COOLED - v["sensed_temperature"]
    ),
    Transition(("feeding", "feeder"), ("done",), lambda v: v["methanol"] - _PURE),
    Transition(("feeding", "feeder"), ("heating", "heater"), lambda v: v["sensed_holdup"] - _MOST),
    Transition(("done",), ("heating", "heater"), after_s=_UNLOADING_S, sets=_CHARGE),
    Transition(
        ("liquid",),
        ("boiling",),
        lambda v: min(v["temperature"] - v["bubble_point"], v["heat"] - 1),
    ),
    Transition(("boiling",), ("liquid",), lambda v: -v["heat"]),
)


class Evaporator:
    """Truth: `temperature` (K), `methanol` (mole fraction), `holdup` (mol), `feed` and `vapour`
    (mol/s), the net `heat` (W), the two supplies' temperatures, and `phase`, of `PHASES`.

    Faults: `FAULTS`. The recipe acts on what its sensors read, so their faults reach the tank.
    """

    period = 10.0
    inputs: Mapping[str, float] = {}
    faults: Sequence[str] = tuple(FAULTS)

    def __init__(self, rng: np.random.Generator) -> None:
        self.constants = {k: v * (1 + sd * rng.normal()) for k, (v, sd) in _CONSTANTS.items()}
        self.instruments: Sequence[Instrument] = (
            *(Instrument(*sensor[:4], bias=sensor[4] * rng.normal()) for sensor in _SENSORS),
            Instrument("phase", "phase"),
        )
        self._supplies = Wander(rng, 0.4, 200), Wander(rng, 0.2, 500)
        self._net = Net(_PLACES, _TRANSITIONS, ("tank", "liquid", "heating", "heater"), _CHARGE)

    def step(self, inputs: Mapping[str, float], faults: Mapping[str, float]) -> Mapping[str, float]:
        size = [faults.get(name, 0.0) for name in FAULTS]
        given = self.constants | {
            "holdup_error": min(size[0], 500.0) - size[1],
            "temperature_error": size[2] - size[3],
            "heating_supply": _HEATING_SUPPLY + self._supplies[0].step() - size[5],
            "cooling_supply": _COOLING_SUPPLY + self._supplies[1].step() + size[7],
        }
        for device, lost in (("feed_rate", size[4]), ("heater", size[6]), ("cooler", size[8])):
            given[device] *= max(1 - lost, 0.0)
        known = self._net.advance(self.period, given)
        truth = {k: known[k] for k in ("temperature", "feed", "vapour", "heat")}
        truth |= {sensor[1]: known[sensor[1]] for sensor in _SENSORS}
        return truth | {"phase": next(i for i, p in enumerate(PHASES) if p in self._net.marking)}
