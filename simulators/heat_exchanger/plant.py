"""The exchanger with its instruments, its operators' habits and its PLC.

The tags, the five ranges of flow and their temperatures are those of Morales-Menéndez, de Freitas
and Poole, Tables 1 and 2. The rest is our own parameterisation.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from simulators.heat_exchanger.physics import Exchanger
from simulators.instruments import Instrument
from simulators.registers import Register

FLOWS = (65.0, 57.0, 49.5, 39.5, 32.0)  # the middle of each range, from mode 1 to 5
_LOWER_EDGES = (59.0, 55.0, 44.0, 35.0)
_PERIOD_S, _WATCHDOG_S = 2.0, 10.0
_DWELL_STEPS, _STEAM_STEPS, _STEAM_RANGE = (150, 450), (15, 80), (22.0, 42.0)
_FLOW_SD, _FLOW_S = 0.004, 120.0  # the supply pressure wanders, and the flow by this share with it

REGISTERS = (
    *(
        Register(tag, 2 * n)
        for n, tag in enumerate(("TT201", "FV202", "TIC201", "FT202", "FT203", "FV203"))
    ),
    Register("permissive", 12, "uint16"),
    Register("demand", 20, writable=True),
    Register("heartbeat", 22, "uint16", writable=True),
)


class HeatExchanger:
    """Truth: `temperature` at the outlet, `flow` and `mode` of the water, `valve` and `steam`.

    Inputs: `water` and `steam`, the valves in per cent, which left alone are stepped about as in
    an identification run; `inlet`; `setpoint` and `permissive`, which the PLC only shows; and
    `demand` and `heartbeat`, which a gateway writes. The PLC follows the demand while it permits
    that and the heartbeat changes, and else holds the valve until `steam` is moved.
    Faults: `fouling` adds its size times the clean resistance, and `stuck_valve` freezes the steam.
    """

    period = _PERIOD_S
    inputs: Mapping[str, float] = {
        "water": math.nan, "steam": math.nan, "inlet": 25.0, "setpoint": 44.0,
        "permissive": 0.0, "demand": math.nan, "heartbeat": math.nan,
    }  # fmt: skip
    faults: Sequence[str] = ("fouling", "stuck_valve")
    instruments: Sequence[Instrument] = (
        Instrument("TT201", "temperature", "degC", noise_sd=math.sqrt(0.005)),
        Instrument("FV202", "valve", "%"),
        Instrument("TIC201", "setpoint", "degC"),
        Instrument("FT202", "steam", "%", noise_sd=0.1),
        Instrument("FT203", "flow", "%", noise_sd=0.2),
        Instrument("FV203", "water_valve", "%"),
        Instrument("permissive", "permissive"),
    )

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._exchanger: Exchanger | None = None
        self._water, self._water_left = FLOWS[2], rng.integers(*_DWELL_STEPS)
        self._steam, self._steam_left = 32.0, rng.integers(*_STEAM_STEPS)
        self._valve = self._local = self._heartbeat = math.nan
        self._beat_age_s, self._wander = math.inf, 0.0

    def step(self, inputs: Mapping[str, float], faults: Mapping[str, float]) -> Mapping[str, float]:
        self._operate()
        water = self._water if math.isnan(inputs["water"]) else inputs["water"]
        self._run_plc(inputs, self._steam if math.isnan(inputs["steam"]) else inputs["steam"])
        keep = math.exp(-_PERIOD_S / _FLOW_S)
        self._wander = keep * self._wander + _FLOW_SD * math.sqrt(1 - keep**2) * self._rng.normal()
        flow = water * (1 + self._wander)
        plant = self._exchanger = self._exchanger or Exchanger(self._valve, flow, inputs["inlet"])
        valve = plant.steam if "stuck_valve" in faults else self._valve
        plant.advance(_PERIOD_S, valve, flow, inputs["inlet"], max(faults.get("fouling", 0.0), 0.0))
        return {
            "temperature": plant.outlet,
            "mode": 1 + sum(flow < edge for edge in _LOWER_EDGES),
            "flow": flow,
            "valve": self._valve,
            "steam": plant.steam,
            "water_valve": water,
            "setpoint": inputs["setpoint"],
            "permissive": inputs["permissive"],
        }

    def _operate(self) -> None:
        self._water_left, self._steam_left = self._water_left - 1, self._steam_left - 1
        if self._water_left <= 0:
            self._water = float(self._rng.choice([flow for flow in FLOWS if flow != self._water]))
            self._water_left = self._rng.integers(*_DWELL_STEPS)
        if self._steam_left <= 0:
            self._steam = round(self._rng.uniform(*_STEAM_RANGE), 1)
            self._steam_left = self._rng.integers(*_STEAM_STEPS)

    def _run_plc(self, inputs: Mapping[str, float], local: float) -> None:
        self._beat_age_s += _PERIOD_S
        if inputs["heartbeat"] != self._heartbeat and not math.isnan(inputs["heartbeat"]):
            self._heartbeat, self._beat_age_s = inputs["heartbeat"], 0.0
        if (
            inputs["permissive"]
            and self._beat_age_s < _WATCHDOG_S
            and not math.isnan(inputs["demand"])
        ):
            self._valve = inputs["demand"]
        elif local != self._local:
            self._valve = local
        self._valve, self._local = min(max(self._valve, 0.0), 100.0), local
