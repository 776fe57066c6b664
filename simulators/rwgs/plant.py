"""The RWGS plant with its controls and instruments, after the description by Lerner et al.

The paper gives no equations, so all figures are our own parameterisation.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from simulators.instruments import Instrument
from simulators.registers import Register
from simulators.rwgs.physics import TANK, Drive, Loops

_RESPONSE = (1.01, 0.73, 1.0)  # of a thermal flow meter to H2, CO2 and CO
_PULSE_KPA, _PULSE_HZ = 3.0, 28.73
_DRAIN_FROM, _DRAIN_TO = 80.0, 10.5
_CONTROLS = ("co2_set", "h2_set", "current", "co2_on", "compressor", "drain", "electrolyser")
_SENSORS = (  # tag, truth, unit, noise, bias
    ("P3", "p3", "kPa", 0.3, 0.8), ("P4", "p4", "kPa", 0.3, -0.6),
    ("P5", "shell", "kPa", 0.3, 0.4), ("P6", "suction", "kPa", 0.4, -0.3),
    ("R1", "co2_feed", "slpm", 0.01, 0.008), ("R2", "bottle", "slpm", 0.01, -0.006),
    ("R3", "made_h2", "slpm", 0.01, 0.005), ("R14", "oxygen", "slpm", 0.01, -0.004),
    ("R8", "feed_metered", "slpm", 0.08, 0.12), ("R12", "recycle_metered", "slpm", 0.1, -0.1),
    ("R9", "vent_metered", "slpm", 0.015, 0.015), ("R10", "vent_metered", "slpm", 0.015, -0.012),
    ("T1", "reactor", "degC", 0.5, 0.9), ("T2", "reactor", "degC", 0.5, -0.7),
    ("T3", "condenser", "degC", 0.1, 0.1), ("T4", "stack", "degC", 0.2, 0.2),
    ("LL5", "splashed", "%", 0.3, 0.0), ("LL6", "purge_level", "%", 0.5, 0.3),
    ("LL7", "separator_level", "%", 0.5, -0.2),
)  # fmt: skip
REGISTERS = tuple(
    Register(tag, 2 * n) for n, tag in enumerate((*(sensor[0] for sensor in _SENSORS), *_CONTROLS))
)


def _metered(flow: float, gas: list[float]) -> float:
    return flow * sum(k * share for k, share in zip(_RESPONSE, gas, strict=True)) / sum(gas)


class Rwgs:
    """Truth: `h2_fraction`, `co2_fraction` and `co` in the loop, its flows and pressures, levels.

    Inputs: the set points and switches; `first_level`, the tank's at the start; `membrane_area`.
    With `electrolyser` at 0 the hydrogen comes from a bottle, and the tank is emptied when it
    reaches 80%. Faults: `vent_stuck` and `compressor_failed` take their size, as a share, off
    the regulator's opening and the compressor's capacity; `leak` is in slpm. Two that no model has:
    `impure_co2` is the share of that feed which is hydrogen, and `seepage` is cooling water that
    gets into the tank, in % of it an hour.
    """

    period = 1.0
    inputs: Mapping[str, float] = {
        "co2_set": 1.35, "h2_set": 1.1, "current": 16.0, "co2_on": 1.0, "compressor": 1.0,
        "electrolyser": 0.0, "first_level": 60.0, "membrane_area": 27.1,
    }  # fmt: skip
    faults: Sequence[str] = ("vent_stuck", "compressor_failed", "leak", "impure_co2", "seepage")
    instruments: Sequence[Instrument] = (
        *(
            Instrument(tag, of, unit, noise, bias, noise / 100, 1.5 * abs(bias) + noise / 10)
            for tag, of, unit, noise, bias in _SENSORS
        ),
        *(Instrument(name, name) for name in _CONTROLS),
    )

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.loops: Loops | None = None
        self._drive = Drive(0.0, 0.0, 0.0)
        self._errors = 1 + 0.005 * rng.normal(size=2)  # of the two flow controllers
        self._heat = self._phase = 0.0

    def step(self, inputs: Mapping[str, float], faults: Mapping[str, float]) -> Mapping[str, float]:
        rng, drive, on = self._rng, self._drive, {k: float(v != 0) for k, v in inputs.items()}
        co2 = max(inputs["co2_set"], 0) * on["co2_on"] * self._errors[0]
        bottle = max(inputs["h2_set"], 0) * (1 - on["electrolyser"]) * self._errors[1]
        self._heat = 0.997 * self._heat + 0.08 * rng.normal()
        drive.co2, drive.bottle = (
            drive.co2 + 0.55 * (co2 - drive.co2),
            drive.bottle + 0.55 * (bottle - drive.bottle),
        )
        drive.current, drive.area = inputs["current"] * on["electrolyser"], inputs["membrane_area"]
        drive.reactor_c, drive.leak = 400 + self._heat, faults.get("leak", 0.0)
        drive.capacity = 0.32 * on["compressor"] * max(1 - faults.get("compressor_failed", 0.0), 0)
        drive.vent_share = max(1 - faults.get("vent_stuck", 0.0), 0)
        drive.impurity = min(max(faults.get("impure_co2", 0.0), 0.0), 1.0)
        drive.seepage = max(faults.get("seepage", 0.0), 0.0) / 100 / 3600
        if self.loops is None:
            drive.co2, drive.bottle = co2, bottle
            self.loops = Loops(inputs["first_level"], 0.069 * drive.current)
            for _ in range(300):
                self.loops.advance_a_second(drive)
        loops = self.loops
        level = 100 * loops.tank / TANK
        drive.draining = level > (_DRAIN_TO if drive.draining else _DRAIN_FROM)
        loops.advance_a_second(drive)

        pressure, shell, suction = loops.pressures
        h2, co2_fraction, co = (moles / sum(loops.store) for moles in loops.store)
        # The pulses pass in milliseconds, and each sample catches them at another phase.
        self._phase += 2 * math.pi * (_PULSE_HZ + 0.2 * rng.normal())
        pulses = [
            on["compressor"] * (_PULSE_KPA * math.sin(self._phase + lag) + shift)
            for lag, shift in ((0, 1.0), (2.0, -0.5))
        ]
        splash = rng.normal(0, 1.6) + (rng.exponential(2.5) if rng.random() < 0.1 else 0.0)
        level = 100 * loops.tank / TANK
        return {
            **{name: inputs[name] for name in _CONTROLS if name != "drain"},
            "drain": float(drive.draining),
            "h2_fraction": h2,
            "co2_fraction": co2_fraction,
            "co": co,
            "pressure": pressure,
            "shell": shell,
            "suction": suction,
            "feed_flow": loops.feed_flow,
            "recycle": loops.recycle,
            "vent": loops.vent,
            "reacted": loops.reacted,
            "level": level,
            "purge_level": 100 * loops.purge / TANK,
            "separator_level": 100 * loops.separator / TANK / 8,
            "co2_feed": drive.co2,
            "bottle": drive.bottle,
            "made_h2": loops.made_h2,
            "oxygen": loops.made_h2 / 2,
            "reactor": drive.reactor_c,
            "condenser": 5 + self._heat / 5,
            "stack": loops.stack_c,
            "p3": pressure + pulses[0],
            "p4": pressure + pulses[1],
            "splashed": level + splash,
            "feed_metered": _metered(loops.feed_flow, loops.store),
            "recycle_metered": _metered(loops.recycle, loops.suction),
            "vent_metered": _metered(loops.vent, loops.shell),
        }
