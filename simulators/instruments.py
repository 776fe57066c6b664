"""Instruments: what stands between the truth and a register, when healthy and when not."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

FAULTS = {  # and what the size of each means
    "noise": "the sd of added noise",
    "bias": "the offset",
    "drift": "the offset gained in an hour",
    "spike": "the height, up or down at random",
    "delay": "the added delay in seconds",
    "quantisation": "the step",
    "stuck": None,
    "dropout": None,
}
LONGEST_ADDED_DELAY_STEPS = 10_000


@dataclass(frozen=True, slots=True)
class Instrument:
    name: str
    measures: str  # a name in the plant's truth
    unit: str = ""
    noise_sd: float = 0.0
    bias: float = 0.0
    wander_sd: float = 0.0  # of the bias, each step of the plant
    wander_limit: float = math.inf  # the bias turns back at this size
    period_s: float = 0.0  # between results; the register holds the last one meanwhile
    delay_s: float = 0.0
    quantum: float = 0.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Laboratory(Instrument):
    """Drawn about every `period_s`; each result takes from `delay_s` to `longest_delay_s`."""

    time_name: str  # the signal that says when the sample was drawn
    longest_delay_s: float


@dataclass(frozen=True, slots=True)
class Fault:
    kind: str
    size: float = 0.0
    age_s: float = 0.0  # since it began


class Channel:
    """An instrument at work. `read` gives the signals that are new; NaN is "I have no value"."""

    def __init__(self, spec: Instrument, step_s: float, rng: np.random.Generator) -> None:
        self._spec, self._step_s = spec, step_s
        # Faults draw from a stream of their own, so that they leave the healthy noise as it was.
        self._rng, self._fault_rng = rng.spawn(2)
        self._past: deque[float] = deque(
            maxlen=round(spec.delay_s / step_s) + 1 + LONGEST_ADDED_DELAY_STEPS
        )
        self._bias, self._last = spec.bias, math.nan
        self._next_at = 0.0
        self._in_analysis: list[tuple[float, float, float]] = []  # ready at, drawn at, value

    def read(
        self, time: float, truth: Mapping[str, float], faults: Sequence[Fault]
    ) -> dict[str, float]:
        spec = self._spec
        self._past.append(truth[spec.measures])
        self._bias += spec.wander_sd * self._rng.normal()
        if abs(self._bias) > spec.wander_limit:
            self._bias = math.copysign(2 * spec.wander_limit, self._bias) - self._bias
        error = self._bias + spec.noise_sd * self._rng.normal()
        late_s = sum(fault.size for fault in faults if fault.kind == "delay")
        due = time >= self._next_at - self._step_s / 2
        if isinstance(spec, Laboratory):
            return self._analyse(spec, time, self._past[-1] + error if due else None, faults)
        if not due:
            return {}
        self._next_at += max(spec.period_s, self._step_s)
        back = min(round((spec.delay_s + late_s) / self._step_s), len(self._past) - 1)
        value = self._past[-1 - back] + error
        if math.isnan(value) and not any(fault.kind in ("stuck", "dropout") for fault in faults):
            return {}  # an empty cell of a recorded log
        return {spec.name: self._spoil(value, faults)}

    def _analyse(
        self, spec: Laboratory, time: float, drawn: float | None, faults: Sequence[Fault]
    ) -> dict[str, float]:
        if drawn is not None:
            self._next_at = time + spec.period_s * self._rng.uniform(0.8, 1.2)
            ready = time + self._rng.uniform(spec.delay_s, spec.longest_delay_s)
            self._in_analysis = sorted([*self._in_analysis, (ready, time, drawn)])
        late_s = sum(fault.size for fault in faults if fault.kind == "delay")
        if not self._in_analysis or self._in_analysis[0][0] > time:
            return {}
        _, drawn_at, value = self._in_analysis.pop(0)
        return {spec.name: self._spoil(value, faults), spec.time_name: drawn_at - late_s}

    def _spoil(self, value: float, faults: Sequence[Fault]) -> float:
        quantum, kinds = self._spec.quantum, {fault.kind for fault in faults}
        for fault in faults:
            match fault.kind:
                case "noise":
                    value += fault.size * self._fault_rng.normal()
                case "bias":
                    value += fault.size
                case "drift":
                    value += fault.size * fault.age_s / 3600
                case "spike":
                    value += fault.size if self._fault_rng.random() < 0.5 else -fault.size
                case "quantisation":
                    quantum = fault.size
        if quantum and math.isfinite(value):
            value = round(round(value / quantum) * quantum, 12)
        if "stuck" not in kinds or math.isnan(self._last):
            self._last = value
        return math.nan if "dropout" in kinds else self._last
