"""A diagnosis in the making, and how it learns health from a log that is not all healthy."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import msgspec
import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.base import DiagnosisConfig
from edge_agent.site.families.diagnosis_file import knowledge_json
from edge_agent.site.families.model_file import MOST_BYTES
from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.predictor import Regression
from tools.data.model import Model
from tools.fit.diagnosis.settings import DEFAULTS, FitSettings
from tools.fit.diagnosis.stretches import Stretch, kept_rows
from tools.fit.diagnosis.trace import Trace, scores_of

FEWEST_STEPS = 10  # of any log
_FILE = "diagnosis.json"


@dataclass(frozen=True)
class Draft:
    """An asset with no diagnosis yet, and what is known of its plant."""

    model: Model
    knowledge: Knowledge
    remarks: tuple[str, ...] = ()
    regression: Regression | None = None  # this and the next, if it is from a log alone
    steady_biases: Floats | None = None  # the smallest that it would see, had no limit been widened
    shared_factors: dict[str, float] = field(default_factory=dict)  # on limits, by what they are of

    def finished(self, base: Model | None = None) -> Model:
        """The settings of any diagnosis that `base` has are kept, and so are its commands."""
        if len(data := knowledge_json(self.knowledge, self.model.asset.period)) > MOST_BYTES:
            raise InputError(
                f"the diagnosis would be over the limit of {MOST_BYTES >> 20} MiB; "
                "give fewer --signals or faults"
            )
        file = f"diagnosis_{_FILE}" if _FILE in self.model.files else _FILE
        wish = (base and base.asset.diagnosis) or DiagnosisConfig(file=file)
        return self.model.with_files({file: data}).with_keys(
            diagnosis=msgspec.structs.replace(wish, file=file),
            from_command=base.asset.from_command if base else (),
        )


class Source(Protocol):
    """The healthy log, as steps of the asset that is to be diagnosed."""

    @property
    def time(self) -> Floats: ...

    def strange_stretches(self) -> list[Stretch]: ...

    def learn(self, kept: Mask) -> Draft | None:
        """None if these steps are too few to learn from."""

    def trace(self, draft: Draft, log: Log | None = None) -> Trace:
        """Of another log, or else of the healthy one."""


def learn_from_healthy(
    source: Source, settings: FitSettings = DEFAULTS
) -> tuple[Draft | None, list[Stretch]]:
    """A stretch is abnormal only if a diagnosis that has not learned from it says so."""
    steps, strange = len(source.time), source.strange_stretches()
    without_any = kept_rows([replace(stretch, left_out=True) for stretch in strange], steps)
    if not strange or not (trial := source.learn(without_any)):
        return source.learn(np.ones(steps, dtype=bool)), []
    scores = scores_of(trial.knowledge, source.trace(trial))
    abnormal = [s for s in strange if np.mean(scores[s.rows] > 1) > settings.confirmed]
    kept = kept_rows(abnormal, steps)
    return trial if np.array_equal(kept, without_any) else source.learn(kept), abnormal
