"""The model files of a diagnosis: what was learned of health and faults, and a regression."""

import dataclasses
from typing import Any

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
from firmware_py.diagnosis.knowledge import Levels, VisitLimits
from firmware_py.diagnosis.predictor import Regression
from firmware_py.diagnosis.regimes import Regimes
from firmware_py.diagnosis.trajectories import Trajectories

# Version 2 adds `levels`, and the knowledge's `rows` and `schedule`. Version 3 adds `visits`,
# `trajectories` and `regimes`, and the levels' `dense` and `inputs`. A file has the lowest version
# that can hold it, so that an older gateway runs what it can and refuses the rest.
FORMAT_VERSION = 3
_DIGITS = 8


class _File(msgspec.Struct, omit_defaults=True):
    """JSON. The keys of a map are the fields of the class of that name."""

    version: int
    period: float
    knowledge: Keys | None = None
    regression: Keys | None = None
    levels: Keys | None = None
    visits: Keys | None = None
    trajectories: Keys | None = None
    regimes: Keys | None = None


def _shortened(values: Floats, digits: int = _DIGITS) -> Floats:
    """To so many significant digits. A quotient of exact numbers is printed as a short one."""
    exponents = np.floor(np.log10(np.abs(values), where=values != 0, out=np.zeros(values.shape)))
    scales = 10.0 ** np.clip(digits - 1 - exponents, 0, 22)
    return np.where(np.abs(exponents) < 15, np.rint(values * scales) / scales, values)


def _keys_less(record: Any, *parts: str, **changes: Any) -> Keys:
    keys = to_keys(dataclasses.replace(record, **dict.fromkeys(parts), **changes))
    return {name: own for name, own in keys.items() if name not in parts}


def knowledge_json(knowledge: Knowledge, period: float) -> bytes:
    short = {key: getattr(knowledge, key).round(5) for key in ("means", "axes", "spreads")}
    short["whitening"] = _shortened(knowledge.whitening)
    keys = _keys_less(knowledge, "version", "levels", "visits", **short)
    file = _File(max(knowledge.version, 2), period, knowledge=keys)
    if levels := knowledge.levels:
        later = ("dense", "inputs") if file.version < 3 else ()
        file.levels = _keys_less(levels, *later, whitening=_shortened(levels.whitening))
    if visits := knowledge.visits:
        file.visits = _keys_less(visits, axes=_shortened(visits.axes))
    return encode_model(file)


def regression_json(regression: Regression, period: float) -> bytes:
    file = _File(1, period, regression=_keys_less(regression, "trajectories", "regimes"))
    if course := regression.trajectories:
        short = {"means": _shortened(course.means), "scales": _shortened(course.scales, 4)}
        file.version, file.trajectories = 3, _keys_less(course, **short)
    if regression.regimes:
        file.version, file.regimes = 3, to_keys(regression.regimes)
    return encode_model(file)


def parse_knowledge(data: bytes, period: float) -> Knowledge:
    """Raises ValueError."""
    file = decode_model(data, _File, FORMAT_VERSION, "diagnosis")
    check_period(file.period, period)
    later = {"dense": None, "inputs": None} if file.version < 3 else {}
    parts = {
        "levels": from_keys(Levels, file.levels, **later) if file.levels else None,
        "visits": from_keys(VisitLimits, file.visits) if file.visits else None,
    }
    lacking = {"rows": 0, "schedule": None} if file.version < 2 else {}
    return from_keys(Knowledge, file.knowledge, version=file.version, **parts, **lacking)


def parse_regression(data: bytes) -> tuple[Regression, float]:
    """The regression and the period that it is for. Raises ValueError."""
    file = decode_model(data, _File, FORMAT_VERSION, "diagnosis")
    course = from_keys(Trajectories, file.trajectories) if file.trajectories else None
    regimes = from_keys(Regimes, file.regimes) if file.regimes else None
    return from_keys(Regression, file.regression, trajectories=course, regimes=regimes), file.period
