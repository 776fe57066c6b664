"""Vinyl acetate in the feed of an ethylene copolymer reactor.

The instruments' periods, delays and noise are Table 1 of Pottmann, Ogunnaike and Schwaber 2005.
The process and the wander of the biases are our own parameterisation.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from simulators.instruments import Instrument, Laboratory
from simulators.registers import Register

_PERIOD_S = 30.0
_DOSING_S, _MIXING_S, _UPSET_S, _RECYCLE_S = 300.0, 900.0, 20.0, 3600.0  # time constants
_RECYCLE_STEP_SD = 0.05
_GRADES = (9.0, 12.0, 15.0, 18.0)  # mol%
_CAMPAIGN_H = (6.0, 14.0)

REGISTERS = (
    Register("gc1", 0, order="CDAB"),
    Register("gc2", 2, order="CDAB"),
    Register("model", 4),
    Register("lab", 6),
    Register("lab_time", 8, "uint32"),
    Register("nir", 4, "int16", table="input", scale=0.01),
)


def _towards(value: float, target: float, time_constant_s: float) -> float:
    return target + (value - target) * math.exp(-_PERIOD_S / time_constant_s)


def _analyser(
    name: str, variance: float, bias: float, wander: float, period_s: float, delay_s: float = 0.0
) -> Instrument:
    noise_sd, wander_sd = math.sqrt(variance), math.sqrt(wander)
    return Instrument(
        name, "composition", "mol%", noise_sd, bias, wander_sd, 1.2, period_s, delay_s
    )


class PolymerFeed:
    """Truth: `composition` and `grade`, in mol% of vinyl acetate.

    Input: `grade`, the set point. Left alone, the plant runs campaigns of 6 to 14 h.
    Fault: `dosing_upset` moves the composition by its size within a minute.
    """

    period = _PERIOD_S
    inputs: Mapping[str, float] = {"grade": math.nan}
    faults: Sequence[str] = ("dosing_upset",)
    instruments: Sequence[Instrument] = (
        _analyser("gc1", 4e-3, 0.25, 4e-4, period_s=60, delay_s=210),
        _analyser("gc2", 2e-3, -0.15, 5.5e-4, period_s=60, delay_s=270),
        _analyser("nir", 1e-2, 0.3, 4.5e-4, period_s=30),
        _analyser("model", 5e-3, -0.35, 9e-4, period_s=60),
        Laboratory(
            "lab",
            "composition",
            "mol%",
            noise_sd=math.sqrt(2e-2),
            period_s=3600,
            delay_s=1800,
            longest_delay_s=5400,
            time_name="lab_time",
        ),
    )

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._scheduled = 12.0
        self._campaign_left_s = 3600 * rng.uniform(*_CAMPAIGN_H)
        self._dosed = self._mixed = math.nan
        self._recycle = self._upset = 0.0

    def step(self, inputs: Mapping[str, float], faults: Mapping[str, float]) -> Mapping[str, float]:
        self._campaign_left_s -= _PERIOD_S
        if self._campaign_left_s <= 0:
            self._scheduled = float(self._rng.choice([g for g in _GRADES if g != self._scheduled]))
            self._campaign_left_s = 3600 * self._rng.uniform(*_CAMPAIGN_H)
        grade = self._scheduled if math.isnan(inputs["grade"]) else inputs["grade"]
        if math.isnan(self._dosed):
            self._dosed = self._mixed = grade
        self._dosed = _towards(self._dosed, grade, _DOSING_S)
        self._mixed = _towards(self._mixed, self._dosed, _MIXING_S)
        # Unreacted comonomer comes back with the recycle, in amounts that nobody controls.
        self._recycle = _towards(self._recycle, 0.0, _RECYCLE_S)
        self._recycle += _RECYCLE_STEP_SD * self._rng.normal()
        self._upset = _towards(self._upset, faults.get("dosing_upset", 0.0), _UPSET_S)
        return {"composition": self._mixed + self._recycle + self._upset, "grade": grade}
