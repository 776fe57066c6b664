"""What one step of a monitored estimator says: the estimate, a record for each reading, alarms."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal, NamedTuple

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


@dataclass(frozen=True, slots=True)
class LabResult:
    """What became of one late sample. `expected` is NaN if it was too old."""

    sample: LateSample
    expected: float
    innovation: float  # standardised
    status: Status


@dataclass(frozen=True, slots=True)
class LabRecord:
    """How the output `of` has done on the last 30 lab results that were used; None before any."""

    of: str
    results: int  # used since the start
    rmse: float | None
    bias: float | None  # the estimate less the lab
    last_lab_rmse: float | None  # of holding the newest result instead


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
