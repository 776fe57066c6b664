"""What one step of a monitored estimator says: the estimate, a record for each reading, alarms."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal, NamedTuple, get_args

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.arrays import Floats, Integers
from firmware_py.core.estimator import Estimate, LateSample


class Status(IntEnum):
    """`OK`, or why a reading was not used. Checkpoints store the numbers, so they never change."""

    OK = 0
    MISSING = 1
    OUTLIER = 2
    SHIFT = 3  # outliers that keep to one side
    BIAS = 4
    VARIANCE = 5
    BIAS_LIMIT = 6
    STUCK = 7
    OUT_OF_RANGE = 8
    TOO_OLD = 9  # a late sample from before the kept history


STATUS_NAMES = tuple(status.name.lower() for status in Status)
NO_DATA, UNTRAINED = "no_data", "untrained"  # reasons of alarms, beside the names of `Status`


Verdict = Literal[
    "healthy", "abnormal", "named", "one_of", "unknown", "instrument", "unfamiliar", "learning"
]
Mistake = Literal["decimal_point", "missing_code", "out_of_range", "implausible"]
MISTAKES: tuple[Mistake, ...] = get_args(Mistake)  # checkpoints store their places
Trend = Literal["rising", "steady", "falling"]


class Candidate(NamedTuple):
    fault: str
    probability: float
    size: float | None


@dataclass(frozen=True, slots=True)
class Diagnosis:
    verdict: Verdict
    score: float  # over 1 is abnormal
    candidates: tuple[Candidate, ...] = ()  # likeliest first
    evidence: dict[str, float] = field(default_factory=dict)  # symptoms, in sd from health
    suspect: str | None = None  # while abnormal, the tag that best explains it
    expected: Floats | None = None  # (readings,): what each would be on a healthy plant
    drift: float = math.nan  # from the fitted normal on the score's scale, whatever was relearned
    trend: Trend = "steady"  # of the score
    unfamiliar_share: float = 0.0  # of recent steps, at inputs that the healthy log hardly had
    learning_steps: int = 0  # still to go


@dataclass(frozen=True, slots=True)
class LabResult:
    """What became of one late sample. `expected` is NaN if it was too old."""

    sample: LateSample
    expected: float
    innovation: float  # standardised
    status: Status
    sd: float = math.nan  # of the result about the estimate, the lab's own error included
    mistake: Mistake | None = None  # what it looks like, if it waits to be confirmed
    again: bool = False  # it came earlier, and a change to it or to another has changed its fate

    @classmethod
    def withdrawn(cls, sample: LateSample) -> "LabResult":
        """Its status is `MISSING`."""
        return cls(sample, math.nan, math.nan, Status.MISSING, again=True)


@dataclass(frozen=True, slots=True)
class LabRecord:
    """How the output `of` has done on the last 30 lab results that were used; None before any."""

    of: str
    results: int  # used since the start
    rmse: float | None
    bias: float | None  # the estimate less the lab
    last_lab_rmse: float | None  # of holding the newest result instead
    scored: int = 0  # how many results those three are over


@dataclass(frozen=True, slots=True)
class Report:
    """The arrays have an entry for each reading, then one for the reference if there is one."""

    estimate: Estimate
    readings: Floats
    predicted: Floats  # before any reading of this step was seen
    innovations: Floats  # standardised; NaN where there was no reading
    status: Integers  # of `Status`
    alarms: tuple[Alarm, ...]
    notices: tuple[Notice, ...]
    diagnosis: Diagnosis | None = None
    lab: LabRecord | None = None
    lab_results: tuple[LabResult, ...] = ()  # those that came in this step
    outputs: Mapping[str, float | str] = field(default_factory=dict)  # of the monitor's stages
    predicted_covariance: Floats | None = None  # of the readings alone; None with no prediction
