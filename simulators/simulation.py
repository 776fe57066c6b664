"""A plant and its instruments, stepped together from one seed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from simulators.instruments import Channel, Fault, Laboratory
from simulators.plant import PlantMaker
from simulators.recorded import RecordedPlant


@dataclass(frozen=True, slots=True)
class Sample:
    time: float  # seconds from the start
    truth: Mapping[str, float]
    new: Mapping[str, float]  # the signals that gave a result in this step
    held: Mapping[str, float]  # what each signal's register holds; NaN for no value
    results: Mapping[str, int]  # how many results each signal has given


class Simulation:
    def __init__(self, make: PlantMaker, seed: int) -> None:
        plant_rng, instrument_rng = np.random.default_rng(seed).spawn(2)
        self.plant = plant = make(plant_rng)
        self.period = plant.period
        self._channels = {
            spec.name: Channel(spec, plant.period, rng)
            for spec, rng in zip(
                plant.instruments, instrument_rng.spawn(len(plant.instruments)), strict=True
            )
        }
        times = [
            instrument.time_name
            for instrument in plant.instruments
            if isinstance(instrument, Laboratory)
        ]
        self.signals = (*self._channels, *times)
        # Signals that hold a moment, in seconds from the start. A server puts them on its clock.
        self.moments = plant.moments if isinstance(plant, RecordedPlant) else frozenset(times)
        self._holds_s = plant.holds_s if isinstance(plant, RecordedPlant) else {}
        self._held = dict.fromkeys(self.signals, math.nan)
        self._given_at = dict.fromkeys(self.signals, 0.0)
        self._results = dict.fromkeys(self.signals, 0)
        self._steps = 0

    def step(
        self,
        inputs: Mapping[str, float] | None = None,
        plant_faults: Mapping[str, float] | None = None,
        instrument_faults: Mapping[str, Sequence[Fault]] | None = None,
    ) -> Sample:
        time = self._steps * self.period
        self._steps += 1
        truth = dict(self.plant.step({**self.plant.inputs, **(inputs or {})}, plant_faults or {}))
        new: dict[str, float] = {}
        for name, channel in self._channels.items():
            new |= channel.read(time, truth, (instrument_faults or {}).get(name, ()))
        for name, value in new.items():
            self._held[name], self._given_at[name] = value, time
            self._results[name] += 1
        for name, hold_s in self._holds_s.items():
            if time - self._given_at[name] > hold_s:
                self._held[name] = math.nan
        return Sample(time, truth, new, dict(self._held), dict(self._results))

    def close(self) -> None:
        """For a plant that holds more than memory, and so has a `close` of its own."""
        getattr(self.plant, "close", lambda: None)()
