"""The model files of a diagnosis: what was learned of health and faults, and a regression."""

import dataclasses

import msgspec
import numpy as np

from edge_agent.site.families.model_file import (
    Keys,
    check_period,
    decode_model,
    encode_model,
    from_keys,
    to_keys,
)
from firmware_py.core.arrays import Floats
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.estimators import Regression
from firmware_py.diagnosis.knowledge import Levels

FORMAT_VERSION = 2  # adds `levels`, and the knowledge's `rows` and `schedule`
_REGRESSION_VERSION = 1
_DIGITS = 8


class _File(msgspec.Struct, omit_defaults=True):
    """JSON. The keys of a map are the fields of `Knowledge`, `Levels` or `Regression`."""

    version: int
    period: float
    knowledge: Keys | None = None
    regression: Keys | None = None
    levels: Keys | None = None


def _shortened(values: Floats) -> Floats:
    return np.array([float(f"{each:.{_DIGITS}g}") for each in values.flat]).reshape(values.shape)


def knowledge_json(knowledge: Knowledge, period: float) -> bytes:
    short = {key: getattr(knowledge, key).round(5) for key in ("means", "axes", "spreads")}
    short["whitening"] = _shortened(knowledge.whitening)
    keys = to_keys(dataclasses.replace(knowledge, levels=None, **short))
    del keys["version"], keys["levels"]
    file = _File(FORMAT_VERSION, period, knowledge=keys)
    if levels := knowledge.levels:
        file.levels = to_keys(dataclasses.replace(levels, whitening=_shortened(levels.whitening)))
    return encode_model(file)


def regression_json(regression: Regression, period: float) -> bytes:
    return encode_model(_File(_REGRESSION_VERSION, period, regression=to_keys(regression)))


def parse_knowledge(data: bytes, period: float) -> Knowledge:
    """Raises ValueError."""
    file = decode_model(data, _File, FORMAT_VERSION, "diagnosis")
    check_period(file.period, period)
    levels = from_keys(Levels, file.levels) if file.levels else None
    lacking = {"rows": 0, "schedule": None} if file.version < 2 else {}
    return from_keys(Knowledge, file.knowledge, version=file.version, levels=levels, **lacking)


def parse_regression(data: bytes) -> tuple[Regression, float]:
    """The regression and the period that it is for. Raises ValueError."""
    file = decode_model(data, _File, FORMAT_VERSION, "diagnosis")
    return from_keys(Regression, file.regression), file.period
