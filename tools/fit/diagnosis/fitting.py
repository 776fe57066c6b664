"""Learning health from a log that is not all healthy, and trying the result on unseen rows."""

from dataclasses import dataclass, replace
from typing import Protocol

import msgspec
import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.base import AssetConfig, DiagnosisConfig
from edge_agent.site.families.diagnosis_file import knowledge_json
from edge_agent.site.families.model_file import MOST_BYTES
from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis import Knowledge
from tools.fit.common import folder_of
from tools.fit.diagnosis.stretches import Stretch, kept_rows
from tools.fit.diagnosis.trace import Trace, scored
from tools.replay.course import course_of
from tools.replay.episodes import Record

FEWEST_STEPS = 10  # of any log
_FILE = "diagnosis.json"
_CONFIRMED = 0.6  # of a stretch's rows, that are abnormal once it is left out
_REHEARSED, _MOST_REHEARSED = 0.2, 20_000  # of the log's steps, the last


@dataclass(frozen=True)
class Draft:
    """An asset with no diagnosis yet, the files that it names, and what is known of its plant."""

    asset: AssetConfig
    files: dict[str, bytes]
    knowledge: Knowledge
    remarks: tuple[str, ...] = ()

    def finished(self) -> tuple[AssetConfig, dict[str, bytes]]:
        if len(data := knowledge_json(self.knowledge, self.asset.period)) > MOST_BYTES:
            raise InputError(
                f"the diagnosis would be over the limit of {MOST_BYTES >> 20} MiB; "
                "give fewer --signals or faults"
            )
        asset = msgspec.structs.replace(self.asset, diagnosis=DiagnosisConfig(file=_FILE))
        return asset, self.files | {_FILE: data}

    def watching(self, log: Log) -> Record:
        """What the gateway would make of these rows, all of which are of a running plant."""
        asset, files = self.finished()
        with folder_of(files) as folder:
            course = course_of(msgspec.structs.replace(asset, running=None), log, folder=folder)
        return course.record or Record(course.asset)


class Source(Protocol):
    """The healthy log, as steps of the asset that is to be diagnosed."""

    @property
    def time(self) -> Floats: ...

    def strange_stretches(self) -> list[Stretch]: ...

    def learn(self, kept: Mask) -> Draft | None:
        """None if these steps are too few to learn from."""

    def trace(self, draft: Draft, log: Log | None = None) -> Trace:
        """Of another log, or else of the healthy one."""


def learn_from_healthy(source: Source) -> tuple[Draft | None, list[Stretch]]:
    """A stretch is abnormal only if a diagnosis that has not learned from it says so."""
    steps, strange = len(source.time), source.strange_stretches()
    without_any = kept_rows([replace(each, left_out=True) for each in strange], steps)
    if not strange or not (trial := source.learn(without_any)):
        return source.learn(np.ones(steps, dtype=bool)), []
    scores = scored(trial.knowledge, source.trace(trial))[1]
    abnormal = [each for each in strange if np.mean(scores[each.rows] > 1) > _CONFIRMED]
    kept = kept_rows(abnormal, steps)
    return trial if np.array_equal(kept, without_any) else source.learn(kept), abnormal


def rehearse(source: Source, log: Log, stretches: list[Stretch]) -> Record | None:
    """Fit on all but the last steps, and run the whole asset over those."""
    time, kept = source.time, kept_rows(stretches, len(source.time))
    first = len(time) - min(int(_REHEARSED * len(time)), _MOST_REHEARSED)
    if not (draft := source.learn(kept & (time < time[first]))):
        return None
    unseen = (log.time >= time[first]) & kept[np.searchsorted(time, log.time, "right") - 1]
    if np.count_nonzero(unseen) < 2:
        return None
    return draft.watching(replace(log, time=log.time[unseen], values=log.values[unseen]))
