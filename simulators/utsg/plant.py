"""The steam generator with the reactor and turbine around it, its controller and instruments."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from simulators.instruments import Instrument
from simulators.registers import Register
from simulators.utsg.physics import Boundary, SteamGenerator
from simulators.wander import Wander, towards

FULL_STEAM = 475.0  # kg/s
_REACTOR_S, _HEATERS_S, _VALVE_S = 25.0, 60.0, 3.0
_POWERS = (5.0, 15.0, 30.0, 100.0)  # the schedule: swell misleads most where the power is low
_GAINS = (0.25, 0.45, 0.8, 1.5)  # kg/s for each cm
_INTEGRAL_S = (1500.0, 900.0, 500.0, 250.0)
_FEED_FORWARD_S = (40.0, 30.0, 20.0, 10.0)

_TAGS = ("level", "feed", "steam", "hot_leg", "feed_temperature", "pressure")
REGISTERS = tuple(Register(tag, 2 * n) for n, tag in enumerate(_TAGS))


def at_rest(power: float) -> Boundary:
    """Where the programmes of the reactor and the feed heaters put things at a power in %."""
    flow, share = FULL_STEAM * power / 100, power / 100
    return Boundary(flow, flow, 292 + 34 * share, 226 * share**0.25)


class Utsg:
    """Truth: the riser's `void`, `level` (cm), `pressure` (MPa), `recirculation` (a ratio),
    `power` (%), `feed`, `steam`, `primary_flow` (kg/s), `hot_leg`, `cold_leg`, `feed_temperature`
    (degrees C) and `primary_pressure`.

    Inputs: `power`, which left alone is stepped and ramped by an operator, and `feed`, which takes
    the level controller off. Faults: `fouling` adds its size times the boiling film's resistance,
    and `feed_leak` loses its size in kg/s between the feed's meter and the generator.
    """

    period = 1.0
    inputs: Mapping[str, float] = {"power": math.nan, "feed": math.nan}
    faults: Sequence[str] = ("fouling", "feed_leak")
    instruments: Sequence[Instrument] = (
        Instrument("level", "level", "cm", noise_sd=1.0),
        Instrument("feed", "feed", "kg/s", noise_sd=2.0),
        Instrument("steam", "steam", "kg/s", noise_sd=2.0),
        Instrument("hot_leg", "hot_leg", "degC", noise_sd=0.15),
        Instrument("feed_temperature", "feed_temperature", "degC", noise_sd=1.0),
        Instrument("pressure", "pressure", "MPa", noise_sd=0.01),
    )

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._noises = [Wander(rng, sd, 60) for sd in (0.004, 0.02, 0.5, 10.0, 0.02)]
        self._generator: SteamGenerator | None = None
        self._power, self._target, self._rate, self._left = math.nan, rng.uniform(5, 40), 0.0, 0
        self._reactor = self._heaters = self._forward = self._feed = self._integral = 0.0

    def step(self, inputs: Mapping[str, float], faults: Mapping[str, float]) -> Mapping[str, float]:
        self._operate(inputs["power"])
        if self._generator is None:
            self._generator = SteamGenerator(rest := at_rest(self._power))
            self._reactor = self._heaters = self._power
            self._forward = self._feed = rest.steam
        generator = self._generator
        self._reactor += (self._power - self._reactor) / _REACTOR_S
        self._heaters += (self._power - self._heaters) / _HEATERS_S
        noise = [source.step() for source in self._noises]
        steam = at_rest(self._power).steam * (1 + noise[0])
        demand = self._control(generator.level, steam)
        demand = demand if math.isnan(inputs["feed"]) else inputs["feed"]
        self._feed += (min(max(demand, 0.0), 1.3 * FULL_STEAM) - self._feed) / _VALVE_S
        boundary = Boundary(
            max(self._feed - faults.get("feed_leak", 0.0), 0.0),
            steam,
            at_rest(self._reactor).hot_leg + noise[1],
            at_rest(self._heaters).feed_temperature + noise[2],
            4480 + noise[3],
            15.5 + noise[4],
        )
        generator.advance(self.period, boundary, max(faults.get("fouling", 0.0), 0.0))
        return {
            "void": generator.void,
            "level": generator.level,
            "pressure": generator.pressure,
            "recirculation": generator.recirculation / steam,
            "power": self._power,
            "cold_leg": generator.cold_leg,
            **{name: getattr(boundary, name) for name in Boundary.__slots__},
            "feed": self._feed,
        }

    def _operate(self, given: float) -> None:
        """Steps of a few per cent and longer ramps, with as much time at low power as at high."""
        if self._left <= 0 and not math.isnan(self._power):
            stepping = self._rng.random() < 0.5
            change = self._rng.uniform(-1, 1) * (0.25 if stepping else 1.5)
            low, high = math.log(4.0), math.log(104.0)
            target = low + abs(math.log(self._power) + change - low)  # turned back at the ends
            self._target = min(math.exp(high - abs(high - target)), 100.0)
            slowest = self._rng.uniform(0.1, 0.3) * self._power / 60 / 2
            self._rate = 5.0 if stepping else slowest
            ramp = abs(self._target - self._power) / self._rate
            self._left = int(min(ramp, 900) + self._rng.integers(60, 300))
        self._left -= 1
        if math.isnan(given):
            self._power = towards(self._power, self._target, self._rate)
        else:
            self._power = towards(self._power, min(max(given, 2.0), 110.0), 5.0)

    def _control(self, level: float, steam: float) -> float:
        gain, integral_s, forward_s = (
            float(np.interp(self._power, _POWERS, schedule))
            for schedule in (_GAINS, _INTEGRAL_S, _FEED_FORWARD_S)
        )
        self._forward += (steam - self._forward) / forward_s
        demand = self._forward - gain * level + self._integral
        if demand > 0 or level < 0:
            self._integral = min(max(self._integral - gain * level / integral_s, -50.0), 50.0)
        return demand
