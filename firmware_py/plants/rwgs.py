"""The reverse water gas shift plant as a network, one step a second.

Flows are standard litres a minute (slpm) and pressures kPa. The gas loop is one well-mixed store,
whose flows and pressures settle within a step and so are a fixed point (section 4.3). The
constants are what a designer would know, and the simulated plant's differ, but for the default
area and capacity, which are its own.
"""

from functools import partial
from typing import Any

import numpy as np

from firmware_py.dbn import Network

_STEP_MIN, _ATMOSPHERE = 1 / 60, 101.3
_LOOP_L, _SHELL_L, _SUCTION_L, _TANK_L = 4.75, 0.33, 1.0, 0.25
_PERMEANCES = 2.55e-4 * np.array([42.6, 8.5, 1.0])  # H2, CO2, CO: slpm a kPa, for a unit of area
_PIPE, _VENT, _VENT_OPENS = 0.022, 0.03, 400.0
_LAMINAR, _TURBULENT, _SETTLING = 0.22, 0.011, 0.92  # what the step test gave
_CO2_RESPONSE = 0.74  # of a thermal flow meter, where H2 and CO give 1
_PER_CENT_A_LITRE = 0.804 / 2.5  # of a tank, for a standard litre of steam condensed
_H2_AN_AMP, _DRAIN_RATE, _PUMP_RATE = 0.0697, 3.5, 2e-3
_BALANCE = 0.17  # of H2 less CO2 in the loop, as it is run
_SENSORS = (  # tag, variable, noise, bias
    ("P5", "shell", 0.3, 1.0), ("P6", "suction", 0.4, 0.8),
    ("R1", "co2_feed", 0.01, 0.015), ("R2", "bottle", 0.01, 0.015),
    ("R3", "made_h2", 0.01, 0.015), ("R14", "oxygen", 0.01, 0.015),
    ("R8", "feed_metered", 0.08, 0.2), ("R12", "recycle_metered", 0.1, 0.2),
    ("R9", "vent_metered", 0.015, 0.03), ("R10", "vent_metered", 0.015, 0.03),
    ("T1", "reactor", 0.5, 1.5), ("T2", "reactor", 0.5, 1.5),
    ("T3", "condenser", 0.1, 0.3), ("T4", "stack", 0.2, 0.5),
    ("LL6", "purge_level", 0.5, 0.5), ("LL7", "separator_level", 0.5, 0.5),
)  # fmt: skip


def _three(h2: Any, co2: Any) -> Any:
    return np.array([h2, co2, 1 - h2 - co2])


def _past_the_pipe(step_tested: bool, pressure: Any, feed_flow: Any) -> Any:
    if step_tested:
        return pressure - feed_flow * (_LAMINAR + _TURBULENT * feed_flow)
    return pressure - _PIPE * feed_flow**2


def _flows(
    step_tested: bool,
    feed_flow: Any, suction: Any, gas_prev: Any, balance_prev: Any, co_prev: Any, level: Any,
    area: Any, opening: Any, pumping: Any, suction_prev: Any, vent_h2_prev: Any,
    vent_co2_prev: Any, recycle_h2_prev: Any, recycle_co2_prev: Any, clearance: Any,
) -> tuple[Any, ...]:  # fmt: skip
    """One pass over the store, the membrane's two sides, the compressor and the regulator."""
    room = _LOOP_L + _TANK_L * (1 - level / 100)
    pressure = (_ATMOSPHERE * gas_prev - _SUCTION_L * suction) / room
    shell = _past_the_pipe(step_tested, pressure, feed_flow)
    vent = opening * np.maximum(shell - _VENT_OPENS, 0.0)
    passing = np.multiply.outer(_PERMEANCES, area)
    held, cushion = (litres / _ATMOSPHERE / _STEP_MIN for litres in (_SHELL_L * shell, _SUCTION_L))
    # The shell's fractions are fed * feed_flow + kept + returned * suction, and add up to 1.
    leaving = held + vent + passing * shell
    fed = _three((1 - co_prev + balance_prev) / 2, (1 - co_prev - balance_prev) / 2) / leaving
    kept = held * _three(vent_h2_prev, vent_co2_prev) / leaving
    returned = passing * _three(recycle_h2_prev, recycle_co2_prev) / leaving
    free, hindered = np.array([1 - kept.sum(axis=0), returned.sum(axis=0)]) / fed.sum(axis=0)
    outlet = hindered + pumping * (1 + clearance)
    if step_tested:  # the suction settles in about a step, so make its Euler step exact
        cushion = outlet / np.expm1(_SETTLING * outlet / cushion)
    suction = (free - vent + pumping * clearance * pressure + cushion * suction_prev) / (
        outlet + cushion
    )
    feed_flow = free - hindered * suction
    vent_h2, vent_co2, _ = fed * feed_flow + kept + returned * suction
    return feed_flow, vent, suction, pressure, vent_h2, vent_co2


def _permeate(
    recycle_h2_prev: Any, recycle_co2_prev: Any, vent_h2: Any, vent_co2: Any, shell: Any,
    suction: Any, area: Any,
) -> tuple[Any, ...]:  # fmt: skip
    """The fractions behind the membrane, as what comes through mixes with what is there."""
    before = _three(recycle_h2_prev, recycle_co2_prev)
    driven = _three(vent_h2, vent_co2) * shell - before * suction
    amounts = before * suction * _SUCTION_L / _ATMOSPHERE
    amounts = amounts + _STEP_MIN * np.multiply.outer(_PERMEANCES, area) * driven
    return tuple(amounts[:2] / amounts.sum(axis=0))


def _reacted(inlet: Any, balance_prev: Any, co_prev: Any, activity: Any, reactor: Any) -> Any:
    """A share of the way to equilibrium, which comes to a tenth of the CO2 in each pass."""
    k = np.exp(4.33 - 4577.8 / (reactor + 273.15))
    b, c = co_prev + k * (1 - co_prev), k * np.maximum((1 - co_prev) ** 2 - balance_prev**2, 0) / 4
    return activity * inlet * 2 * c / (b + np.sqrt(b * b + 4 * (1 - k) * c))


def _metered(flow: Any, co2: Any) -> Any:
    return flow * (1 - (1 - _CO2_RESPONSE) * co2)


def _drifting(net: Network, name: str, usual: float, sd: float, steps: int, unit: str = "") -> None:
    weights, noise = {f"{name}_prev": 1 - 1 / steps}, sd * (2 / steps) ** 0.5
    net.linear(name, weights, unit, offset=usual / steps, noise=noise, start=(usual, sd))


def _feeds(net: Network) -> None:
    net.vector(
        dict.fromkeys(("co2_feed", "bottle", "made_h2"), "slpm"),
        lambda co2_feed_prev, bottle_prev, made_h2_prev, co2_set, h2_set, current, co2_on, electrolyser: (  # noqa: E501
            (co2_feed_prev + co2_set * co2_on) / 2,
            (bottle_prev + h2_set * (1 - electrolyser)) / 2,
            0.8 * made_h2_prev + 0.2 * _H2_AN_AMP * current * electrolyser,
        ),
        noise=(0.008, 0.008, 0.005),
        starts={"co2_feed": (1.35, 0.5), "bottle": (1.1, 0.5), "made_h2": (0.0, 0.6)},
    )  # fmt: skip
    net.linear("h2_feed", {"bottle": 1, "made_h2": 1}, "slpm")


def _machines(
    net: Network, membrane_area: float, compressor_capacity: float, known_to: float
) -> None:
    """Each fault has a size, which its own Gaussian learns while it stands."""
    _drifting(net, "area", membrane_area, known_to * membrane_area, 20_000)
    _drifting(
        net, "capacity", compressor_capacity, known_to * compressor_capacity, 20_000, "slpm/kPa"
    )
    _drifting(net, "clearance", 0.03, 0.005, 20_000)
    _drifting(net, "vent_gain", _VENT, 0.04 * _VENT, 5000, "slpm/kPa")
    _drifting(net, "activity", 0.53, 0.05, 5000)
    _drifting(net, "reactor", 400.0, 1.5, 300, "degC")
    _drifting(net, "condenser", 5.0, 0.5, 300, "degC")
    _drifting(net, "leak_size", 0.7, 0.2, 2000, "slpm")
    _drifting(net, "vent_loss", 0.6, 0.15, 2000)
    _drifting(net, "compressor_loss", 0.55, 0.15, 2000)
    net.node("leaking", lambda leak_size, leak: leak_size * leak, "slpm", encapsulated=True)
    net.node(
        "opening",
        lambda vent_gain, vent_loss, vent_stuck: vent_gain * (1 - vent_loss * vent_stuck),
        encapsulated=True,
    )
    net.node(
        "pumping",
        lambda capacity, compressor, compressor_loss, compressor_failed: (
            capacity * compressor * (1 - compressor_loss * compressor_failed)
        ),
        encapsulated=True,
    )


def _membrane(net: Network, step_tested: bool) -> None:
    net.vector(
        {"feed_flow": "slpm", "vent": "slpm", "suction": "kPa", "pressure": "kPa"}
        | {"vent_h2": "", "vent_co2": ""},
        partial(_flows, step_tested),
        guess=(21, 1.6, 75, 462, 0.18, 0.33),
        noise=(0.5, 0.01, 0.3, 0.3, 5e-4, 1e-3),
        starts={"suction": (75, 5), "vent_h2": (0.18, 0.005), "vent_co2": (0.33, 0.02)},
    )
    net.node("shell", partial(_past_the_pipe, step_tested), "kPa")
    net.vector(
        {"recycle_h2": "", "recycle_co2": ""},
        _permeate,
        noise=(5e-4, 5e-4),
        starts={"recycle_h2": (0.56, 0.02), "recycle_co2": (0.36, 0.02)},
    )
    net.node(
        "recycle",
        lambda pumping, suction, pressure, clearance: (
            pumping * (suction - clearance * (pressure - suction))
        ),
        "slpm",
    )
    net.vector(
        dict.fromkeys(("feed_metered", "vent_metered", "recycle_metered"), "slpm"),
        lambda feed_flow, co2_fraction, vent, vent_co2, recycle, recycle_co2: (
            _metered(feed_flow, co2_fraction),
            _metered(vent, vent_co2),
            _metered(recycle, recycle_co2),
        ),
        encapsulated=True,
    )


def _store(net: Network, stabilising: float, imbalance: float) -> None:
    net.linear("inlet", {"recycle": 1, "h2_feed": 1, "co2_feed": 1}, "slpm")
    net.node("reacted", _reacted, "slpm")
    net.vector(
        {"h2_out": "slpm", "co2_out": "slpm"},
        lambda vent, vent_h2, vent_co2: (vent * vent_h2, vent * vent_co2),
        encapsulated=True,
    )
    net.linear("gained", {"h2_feed": 1, "co2_feed": 1, "reacted": -1, "vent": -1}, "slpm")
    net.linear("balance_gained", {"h2_feed": 1, "co2_feed": -1, "h2_out": -1, "co2_out": 1}, "slpm")
    net.linear("co_gained", {"reacted": 1, "vent": -1, "h2_out": 1, "co2_out": 1}, "slpm")
    weights = {"gas_prev": 1, "gained": _STEP_MIN, "leaking": -_STEP_MIN}
    net.linear("gas", weights, "sl", noise=0.002, start=(22.9, 0.5))
    net.node(
        "balance",
        lambda balance_prev, balance_gained, gained, gas: (
            balance_prev + _STEP_MIN * (balance_gained - balance_prev * gained) / gas
        ),
        noise=imbalance,
        start=(_BALANCE, 0.04),
        towards=(_BALANCE, lambda co2_on: stabilising * co2_on),
    )
    net.node(
        "co",
        lambda co_prev, co_gained, gained, gas: (
            co_prev + _STEP_MIN * (co_gained - co_prev * gained) / gas
        ),
        noise=2e-4,
        start=(0.11, 0.02),
    )
    net.linear("h2_fraction", {"balance": 0.5, "co": -0.5}, offset=0.5)
    net.linear("co2_fraction", {"balance": -0.5, "co": -0.5}, offset=0.5)


def _levels(
    level_prev: Any, purge_level_prev: Any, separator_level_prev: Any, condensed_prev: Any,
    made_h2: Any, drain: Any, electrolyser: Any,
) -> tuple[Any, ...]:  # fmt: skip
    first, second = (
        electrolyser * _PUMP_RATE * np.maximum(height - 30, 0)
        for height in (level_prev, purge_level_prev)
    )
    drained = drain * np.clip(level_prev - 10, 0, _DRAIN_RATE)
    return (
        level_prev + condensed_prev - first - drained,
        purge_level_prev + first - second,
        separator_level_prev + (second - made_h2 * _PER_CENT_A_LITRE * _STEP_MIN) / 8,
    )


def _water_loop(net: Network) -> None:
    net.linear("oxygen", {"made_h2": 0.5}, "slpm")
    weights = {"stack_prev": 0.998, "made_h2": 0.05}
    net.linear("stack", weights, "degC", offset=0.05, noise=0.02, start=(30, 15))
    net.linear("condensed", {"reacted": _PER_CENT_A_LITRE * _STEP_MIN}, "%", start=(0.005, 0.001))
    tanks = dict.fromkeys(("level", "purge_level", "separator_level"), "%")
    net.vector(tanks, _levels, noise=(0.02, 0.01, 0.005), starts=dict.fromkeys(tanks, (50, 20)))


def network(
    membrane_area: float = 27.1,
    compressor_capacity: float = 0.32,
    level_variance: float = 4.0,
    stabilising: float = 1e-4,
    biases: bool = True,
    faults: bool = True,
    imbalance: float = 6e-4,
    step_tested: bool = False,
    known_to: float = 0.02,
) -> Network:
    """`imbalance` is the sd, a step, of what the metered feeds leave unexplained of H2 less CO2.

    `step_tested` takes the pipe's law and the suction's pace from a step test of the compressor.
    With the designer's, a compressor that recovers at once can be taken for failing gauges.
    `known_to` is the sd of the membrane's area and the compressor's capacity, as a share of each.
    """
    net = Network()
    for name, unit in (("co2_set", "slpm"), ("h2_set", "slpm"), ("current", "A")):
        net.input(name, unit)
    for name in ("co2_on", "compressor", "drain", "electrolyser"):
        net.switch(name)
    for name in ("vent_stuck", "compressor_failed", "leak"):
        net.fault(name)
    _feeds(net)
    _machines(net, membrane_area, compressor_capacity, known_to)
    _membrane(net, step_tested)
    _store(net, stabilising, imbalance)
    _water_loop(net)

    # Two gauges are next to the compressor, whose pulses they catch at any phase.
    pulsed = (lambda compressor: 0.3 + 1.9 * compressor, lambda compressor: 1.5 + 1.5 * compressor)
    sensors: list[Any] = [("P3", "pressure", *pulsed), ("P4", "pressure", *pulsed), *_SENSORS]
    for tag, of, noise, bias_sd in (*sensors, ("LL5", "level", level_variance**0.5, 0.5)):
        net.sensor(tag, of, noise, bias_sd=bias_sd if biases else 0.0)
    return net if faults else net.healthy()
