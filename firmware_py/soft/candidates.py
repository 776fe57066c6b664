"""All the candidates of one learner side by side: the Gaussian processes, then the filter banks."""

import math

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Snapshot, nest, part
from firmware_py.soft.gaussian_process import Process, WindowedProcess
from firmware_py.soft.lesson import TRANSIENTS, Lesson
from firmware_py.soft.regression import FilterBank, Regression
from firmware_py.soft.settings import DEFAULTS, Settings

_LARGEST_LOGARITHM = 300.0  # whose square still fits a float


def names_of(processes: tuple[Process, ...], regressions: tuple[Regression, ...]) -> list[str]:
    of_banks = [name for regression in regressions for name in regression.names]
    return [process.name for process in processes] + of_banks


class Candidates:
    """Their regressors are the base, the features, a 1, and what is left of each transient."""

    def __init__(
        self,
        processes: tuple[Process, ...],
        regressions: tuple[Regression, ...],
        settings: Settings = DEFAULTS,
    ) -> None:
        self.processes = [WindowedProcess(process) for process in processes]
        self.banks = [FilterBank(regression, settings) for regression in regressions]
        self._members: dict[str, WindowedProcess | FilterBank] = {
            **{f"process{i}": process for i, process in enumerate(self.processes)},
            **{f"candidates{i}": bank for i, bank in enumerate(self.banks)},
        }
        logarithmic = [process.logarithmic for process in processes]
        logarithmic += [bank.logarithmic for bank in regressions for _ in bank.names]
        self.logarithmic = np.array(logarithmic)
        self._on_logarithms = np.flatnonzero(logarithmic).tolist()
        self._features = slice(1, -1 - TRANSIENTS)
        self._coefficients: Floats | None = None  # solved for when they are first needed

    @property
    def coefficients(self) -> Floats:
        """A row for each, on the regressors. A Gaussian process adds its `curve` to that."""
        if self._coefficients is None:
            rows = [member.coefficients() for member in self._members.values()]
            self._coefficients = np.concatenate(rows)
        return self._coefficients

    def predict(self, regressors: Floats) -> list[float]:
        """What each expects of a result, in the lab's unit."""
        expected: list[float] = self.coefficients.dot(regressors).tolist()
        for i, process in enumerate(self.processes):
            expected[i] += process.curve(regressors[self._features])
        for i in self._on_logarithms:
            expected[i] = math.exp(min(expected[i], _LARGEST_LOGARITHM))
        return expected

    def learn(self, regressors: Floats, lesson: Lesson) -> None:
        for member in self._members.values():
            member.learn(regressors.item(0), regressors[self._features], lesson)
        self._coefficients = None

    def snapshot(self) -> Snapshot:
        return nest(**{name: member.snapshot() for name, member in self._members.items()})

    def restore(self, snapshot: Snapshot) -> None:
        for name, member in self._members.items():
            member.restore(part(snapshot, name))
        self._coefficients = None
