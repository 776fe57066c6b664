"""The made-up plants of the tutorials, as whole histories: a rotary dryer, and like pumps.

They have a real export's ordinary troubles, such as stops, glitches and a slow change of the plant.
Their relations are invented, and prove nothing about an estimator.
"""

import numpy as np
from numpy.typing import NDArray

from simulators.wander import Operator, Wander

History = dict[str, NDArray[np.float64]]
DRYER_PERIOD_S, PUMP_PERIOD_S = 300, 1800
COARSER_DAY, DRYER_DAYS = 28, 56
FAN_WEARS_DAY, FAN_FAILS_DAY = 49, 53
PUMP_DAYS, WORN_PUMP, WEARS_DAY = 40, "P104", 32
_DAY_S = 86_400


def dryer(seed: int) -> History:
    """It stops on Sundays. Halfway it gets a coarser feed, and then a bearing of its fan fails.

    `moisture` is the truth. The wetness of the feed is measured by nothing.
    """
    rng, rows = np.random.default_rng(seed), []
    feeder, burner = Operator(rng, (14, 22), (12, 60)), Operator(rng, (380, 440), (20, 90))
    wetness, weather, unexplained = Wander(rng, 1.2, 60), Wander(rng, 2, 400), Wander(rng, 0.08, 30)
    outlet, moisture = 95.0, 6.0
    for day in np.arange(0, DRYER_DAYS, DRYER_PERIOD_S / _DAY_S):
        running = day % 7 < 6 and not FAN_FAILS_DAY <= day < FAN_FAILS_DAY + 0.5
        ambient = 14 + weather.step() - 4 * np.cos(2 * np.pi * day)
        feed, gas = feeder.step(np.nan), burner.step(np.nan)
        water = feed * (0.2 + wetness.step() / 100)
        wanted = 95 + 0.22 * (gas - 410) - 14 * (water - 3.6) + 0.3 * (ambient - 14)
        outlet += ((wanted if running else ambient) - outlet) / 2
        coarseness = 0.25 * (feed - 16) if day >= COARSER_DAY else 0.0
        wanted = 6 * np.exp((95 - outlet) / 60) + 0.1 * (feed - 18) + coarseness
        moisture += ((wanted if running else 6.0) - moisture) / 4
        wear = day - FAN_WEARS_DAY if FAN_WEARS_DAY <= day < FAN_FAILS_DAY else 0.0
        humidity = 35 + 7 * (water - 3.6) - 0.04 * (gas - 410)
        current = 52 + 0.5 * (feed - 18) - 0.15 * (ambient - 14) + 0.8 * wear
        hot = [feed, gas, humidity, current] if running else [0.0, ambient, 60.0, 0.0]
        rows.append([*hot, outlet, ambient, moisture + unexplained.step()])
    names = ("feed", "gas", "humidity", "current", "outlet", "ambient", "moisture")
    noise = np.array([0.1, 1.0, 0.4, 0.25, 0.4, 0.2, 0.0]) * rng.normal(
        size=(len(rows), len(names))
    )
    return dict(zip(names, np.where(np.equal(rows, 0), 0.0, rows + noise).T, strict=True))


def pumps(seed: int) -> History:
    """Six of one type, each with offsets of its own. The bearing of one warms in the last days."""
    rng, days = np.random.default_rng(seed), np.arange(0, PUMP_DAYS, PUMP_PERIOD_S / _DAY_S)
    weather = Wander(rng, 2, 70)
    ambient = 14 - 4 * np.cos(2 * np.pi * days) + [weather.step() for _ in days]
    history = {"ambient": ambient}
    for name in (f"P{number}" for number in range(101, 107)):
        demand = Operator(rng, (1100, 1480), (4, 24))
        speed = np.array([demand.step(np.nan) for _ in days])
        wear = np.maximum(days - WEARS_DAY, 0) if name == WORN_PUMP else 0.0
        signals = {
            "flow": (0.08 * speed, 0.6),
            "current": (8 + 30 * (speed / 1480) ** 2 + 0.1 * wear, 0.2),
            "bearing": (25 + 0.015 * speed + 0.7 * ambient + 0.9 * wear, 0.4),
        }
        history[f"{name}_speed"] = speed
        for tag, (value, sd) in signals.items():
            history[f"{name}_{tag}"] = value + sd * (3 * rng.normal() + rng.normal(size=len(days)))
    return history
