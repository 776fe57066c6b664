"""What one asset said at each of its steps through a log, as arrays."""

import math
from array import array
from collections import Counter
from dataclasses import dataclass

import numpy as np

from edge_agent.assets.asset import Asset, Outcome
from edge_agent.assets.running import STATES
from edge_agent.uplink.messages import Event
from firmware_py import Status
from firmware_py.core.arrays import Floats, Integers, Mask

_LAB_RESULT = "lab_result"
PREDICTED = ".predicted"  # after a tag's name: the reading as it was foreseen a step before


def scorable(asset: Asset) -> list[str]:
    return [*asset.outputs, *(f"{tag}{PREDICTED}" for tag in asset.signals.readings)]


def runs_of(marked: Mask) -> list[slice]:
    """The stretches of neighbouring entries that are marked."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


@dataclass(frozen=True)
class Episode:
    """Steps in a row at which some alarm stood."""

    steps: slice
    suspect: str  # the tag that a diagnosis named most often, or else the source of the alarm


@dataclass(frozen=True)
class LabOutcomes:
    """Every lab result that reached the asset, once, in the order in which they came."""

    of: str  # the output that they measure
    value: Floats
    drawn: Floats
    arrived: Floats
    used: Mask  # False if the asset rejected it
    prior: Floats  # the estimate that it was tested against


@dataclass(frozen=True)
class AssetTrace:
    """Arrays have a row for each step. Where the plant was at rest, or the estimator failed, the
    numbers are NaN and the readings' status is MISSING."""

    asset: Asset
    time: Floats
    state: Integers  # of `STATES`
    alarm: Mask
    score: Floats  # of its diagnosis, as the drift is
    drift: Floats
    mean: Floats  # (steps, asset.outputs), as `sd`
    sd: Floats
    readings: Floats  # (steps, asset.sources), as the next three
    predicted: Floats
    innovations: Floats
    status: Floats
    predicted_variance: Floats  # (steps, its readings); an innovation allows for the others too
    expected: Floats  # on a healthy plant, of a diagnosis: (steps, its readings and then outputs)
    suspects: dict[int, str]  # at each step with an alarm
    faults: dict[int, str]  # at each step at which a diagnosis named one
    events: list[Event]

    def in_state(self, *states: str) -> Mask:
        return np.isin(self.state, [STATES.index(state) for state in states])

    @property
    def watching(self) -> Mask:
        """The steps at which the plant was not at rest."""
        return ~self.in_state("stopped", "settling")

    def output(self, name: str) -> tuple[Floats, Floats]:
        """The mean and sd of an output, or of a reading's prediction: any of `scorable`."""
        if name not in self.asset.outputs:
            column = self.asset.sources.index(name.removesuffix(PREDICTED))
            return self.predicted[:, column], np.sqrt(self.predicted_variance[:, column])
        column = self.asset.outputs.index(name)
        return self.mean[:, column], self.sd[:, column]

    def beside_expected(self, name: str) -> tuple[Floats, Floats] | None:
        """A diagnosed reading or output, and its value on a healthy plant. Else None."""
        signals = self.asset.signals
        if not self.expected.size or name not in (names := (*signals.readings, *signals.outputs)):
            return None
        column = names.index(name)
        seen = self.readings[:, column] if name in signals.readings else self.output(name)[0]
        return seen, self.expected[:, column]

    def episodes(self) -> list[Episode]:
        found = []
        for run in runs_of(self.alarm):
            suspects = Counter(self.suspects[step] for step in range(run.start, run.stop))
            found.append(Episode(run, suspects.most_common(1)[0][0]))
        return found

    def lab_outcomes(self) -> LabOutcomes | None:
        """None if no result came. One that was withdrawn is left out, as it was never true."""
        first: dict[tuple[float | None, float | None], Event] = {}
        fate = {}
        for event in self.events:
            if event.kind == _LAB_RESULT:
                first.setdefault(result := (event.value, event.sampled_at), event)
                fate[result] = event.reason
        if not (told := [event for result, event in first.items() if fate[result] != "withdrawn"]):
            return None
        rows = [(event.value, event.sampled_at, event.time, event.expected) for event in told]
        value, drawn, arrived, prior = np.array(rows, dtype=float).T
        used = np.array([fate[event.value, event.sampled_at] == "used" for event in told])
        return LabOutcomes(str(told[0].source), value, drawn, arrived, used, prior)


class TraceRecorder:
    """Keeps the steps of one asset as they come."""

    def __init__(self, asset: Asset) -> None:
        self._asset = asset
        signals, outputs, sources = asset.signals, len(asset.outputs), len(asset.sources)
        self._diagnosed = bool(asset.config.diagnosis)
        expected = len(signals.readings) + len(signals.outputs) if self._diagnosed else 0
        self._widths = [outputs, outputs, sources, sources, sources, sources]
        self._widths += [len(signals.readings), expected]
        blanks = [*[math.nan] * 5, Status.MISSING, math.nan, math.nan]
        self._no_report = np.repeat(blanks, self._widths)
        self._no_variance = np.full(len(signals.readings), math.nan)
        self._no_reference = np.full(len(signals.outputs), math.nan)
        self._scalars, self._vectors = array("d"), array("d")
        self._steps = 0
        self._suspects: dict[int, str] = {}
        self._faults: dict[int, str] = {}
        self.events: list[Event] = []

    def add(self, time: float, outcome: Outcome) -> None:
        asset, report = self._asset, outcome.report
        found = report.diagnosis if report else None
        self.events += outcome.events
        score, drift = (found.score, found.drift) if found else (math.nan, math.nan)
        self._scalars.extend((time, STATES.index(asset.state), score, drift))
        if asset.alarms:
            self._suspects[self._steps] = (found and found.suspect) or asset.alarms[0].source
        if found and found.candidates:
            self._faults[self._steps] = found.candidates[0].fault
        row = self._no_report
        if report:
            estimate = report.estimate
            parts = [estimate.mean, estimate.sd, report.readings, report.predicted]
            parts += [report.innovations, report.status.astype(float)]
            covariance = report.predicted_covariance
            parts.append(self._no_variance if covariance is None else covariance.diagonal())
            if self._diagnosed:
                expected = found.expected if found else None
                healthy = report.predicted if expected is None else expected
                simulated = self._no_reference if estimate.reference is None else estimate.reference
                parts += [healthy[: len(asset.signals.readings)], simulated]
            row = np.concatenate(parts)
        self._vectors.frombytes(row.tobytes())
        self._steps += 1

    def trace(self) -> AssetTrace:
        time, state, score, drift = np.frombuffer(self._scalars).reshape(self._steps, 4).T
        table = np.frombuffer(self._vectors).reshape(self._steps, sum(self._widths))
        mean, sd, readings, predicted, innovations, status, variance, expected = np.split(
            table, np.cumsum(self._widths)[:-1], axis=1
        )
        alarm = np.zeros(self._steps, dtype=bool)
        alarm[list(self._suspects)] = True
        return AssetTrace(
            asset=self._asset,
            time=time,
            state=state.astype(np.int64),
            alarm=alarm,
            score=score,
            drift=drift,
            mean=mean,
            sd=sd,
            readings=readings,
            predicted=predicted,
            innovations=innovations,
            status=status,
            predicted_variance=variance,
            expected=expected,
            suspects=self._suspects,
            faults=self._faults,
            events=self.events,
        )
