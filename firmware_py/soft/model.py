"""A fitted soft sensor, as a value."""

from dataclasses import dataclass

from firmware_py.soft.candidates import names_of
from firmware_py.soft.features import RbfFeatures, Terms
from firmware_py.soft.gaussian_process import Process
from firmware_py.soft.prior import Prior
from firmware_py.soft.regression import Regression
from firmware_py.soft.statistics import InputStatistics


@dataclass(frozen=True)
class SoftModel:
    """What `fit soft` leaves. The features are the terms, then the RBF features.

    `bumps` and `schooling` have the names under which they were released.
    """

    inputs: InputStatistics
    terms: Terms
    bumps: RbfFeatures
    regressions: tuple[Regression, ...]
    schooling: Prior
    variance: float  # of the error on held-out results, had each come at once
    memory_steps: float  # how long the inputs take to act, on the whole
    processes: tuple[Process, ...] = ()
    batch: str | None = None  # the tag whose value changes when a new batch begins

    @property
    def candidates(self) -> list[str]:
        """Their names, in the order of the ensemble's weights."""
        return names_of(self.processes, self.regressions)

    def check(self) -> None:
        """Raises ValueError."""
        self.inputs.check()
        self.terms.check(len(self.inputs.names))
        self.bumps.check(len(self.terms.input))
        self.schooling.check(len(self.candidates))
        if not self.regressions:
            raise ValueError("it has no regression")
        for regression in self.regressions:
            regression.check(len(self.terms.input) + len(self.bumps.centres))
        for process in self.processes:
            process.check(len(self.terms.input) + len(self.bumps.centres))
        if not (self.variance > 0 and self.memory_steps > 0):
            raise ValueError("its variance and its memory must be above 0")
        if self.batch in self.inputs.names:
            raise ValueError("its batch tag is one of its inputs")
