"""A stage: one job that is done with the estimator's result in every step.

A stage declares all that the rest of the agent must know of it: its outputs, its alarms, the
commands that it obeys, the parts that it stores, and what those parts depend on. `Monitor`, the
columns, the summary and the checkpoint read the declarations and name no stage.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.arrays import Floats, Integers
from firmware_py.core.estimator import Estimate, LateSample, Signals
from firmware_py.core.report import Diagnosis, LabRecord, LabResult
from firmware_py.core.snapshot import Snapshot


@dataclass(slots=True)
class Step:
    """One step on its way through the stages. The arrays have an entry for each reading."""

    steps: int  # periods since the step before
    inputs: Floats  # the latest value of each
    samples: Sequence[LateSample]
    readings: Floats
    predicted: Floats
    status: Integers
    estimate: Estimate  # the estimator's own
    published: Estimate  # after the lab's correction
    notices: list[Notice]  # each becomes an event
    outputs: dict[str, float | str] = field(default_factory=dict)  # by `Output.name`
    diagnosis: Diagnosis | None = None
    lab: LabRecord | None = None
    lab_results: tuple[LabResult, ...] = ()


@dataclass(frozen=True, slots=True)
class Output:
    """Something that a stage says in each step. It becomes a column and a key of the summary."""

    name: str  # such as "drift", or "TAG.expected"
    words: tuple[str, ...] = ()  # all that it can be if it is a text, with "" first for none


class Answer(NamedTuple):
    """To a command that was carried out."""

    detail: str
    warning: str | None = None


class Dependency(NamedTuple):
    """What a stored part was learned under. The part starts afresh if this changes."""

    settings: object  # as plain values
    file: str | None = None  # a model file, whose bytes count


class Stateful(Protocol):
    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...


class Stage:
    """A subclass gives `name` and `run`, and whatever else it has."""

    name: ClassVar[str]
    site_keys: ClassVar[tuple[str, ...]] = ()  # the asset's keys that set it up, and not the model
    resizable: ClassVar[tuple[str, ...]] = ()  # stored parts that settings size, inner ones first
    commands: ClassVar[tuple[str, ...]] = ()
    outputs: tuple[Output, ...] = ()

    @property
    def commissioning(self) -> bool:
        """Whether it is still learning what it needs to know of a new machine."""
        return False

    def run(self, step: Step) -> None:
        """Read the step, and write into it what this stage adds."""
        raise NotImplementedError

    def alarms(self) -> list[Alarm]:
        return []

    def obey(self, command: str, steps: int | None) -> Answer:
        """Carry out one of `commands`, for `steps` if it lasts. Raises ValueError to refuse."""
        raise NotImplementedError

    def parts(self) -> Mapping[str, Stateful]:
        """Its state, by the names that the parts have in a checkpoint. Those never change."""
        return {}

    def lasting(self) -> Snapshot:
        """The arrays of its parts that survive a reset of the estimator."""
        return {}

    @classmethod
    def depends_on(cls, keys: Mapping[str, Any], signals: Signals) -> Mapping[str, Dependency]:
        """For each part that has a digest, from the asset's keys in the site file."""
        return {}
