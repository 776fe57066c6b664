"""A soft sensor's model file, which is JSON.

Version 2 added the Gaussian processes, the logarithmic scale, the batch tag, the range of the lab's
results and the limits of the test of each input against the others.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import msgspec

from edge_agent.site.families.model_file import Keys, decode_model, encode_model, from_keys, to_keys
from firmware_py.soft import SoftModel
from firmware_py.soft.features import RbfFeatures, Terms
from firmware_py.soft.gaussian_process import Process
from firmware_py.soft.prior import Prior
from firmware_py.soft.regression import Regression
from firmware_py.soft.statistics import InputStatistics

FORMAT_VERSION = 2
_Part = TypeVar("_Part")

# The stored keys of each part. One is the name of its field, unless written as "key=field".
_STORED: Mapping[type, str] = {
    InputStatistics: "names centre scale low high correlation persistence wait_steps rest_steps "
    "influence residual_limit level level_steps",
    Terms: "input dead_steps lag_steps",
    RbfFeatures: "terms sharpness=inverse_lengths centres",
    Regression: "names share basis mean covariance ceiling drift noise logarithmic",
    Process: "name logarithmic metric basis curvature noise drift transients count points "
    "regressors notes",
    Prior: "prior=weights record=losses growth widest interval_steps plain_variance seen floor "
    "level batch_variance batches",
}
# What a file of version 1 is taken to say for the fields that it lacks
_VERSION_1: Mapping[type, Mapping[str, Any]] = {
    InputStatistics: {"residual_limit": None, "level": None, "level_steps": 1.0},
    Regression: {"logarithmic": False},
    Prior: {"seen": None, "floor": 1.0, "level": 0.0, "batch_variance": 0.0, "batches": 0},
}


class _ModelFile(msgspec.Struct):
    version: int
    period: float
    variance: float
    memory_steps: float
    inputs: Keys
    terms: Keys
    bumps: Keys
    regressions: list[Keys]
    schooling: Keys
    processes: list[Keys] = []
    batch: str | None = None


def _fields_by_key(kind: type) -> dict[str, str]:
    pairs = (entry.split("=") for entry in _STORED[kind].split())
    return {pair[0]: pair[-1] for pair in pairs}


def _stored(part: object) -> Keys:
    fields = to_keys(part)
    return {key: fields[field] for key, field in _fields_by_key(type(part)).items()}


def model_json(model: SoftModel, period: float) -> bytes:
    return encode_model(
        _ModelFile(
            version=FORMAT_VERSION,
            period=period,
            variance=model.variance,
            memory_steps=model.memory_steps,
            inputs=_stored(model.inputs),
            terms=_stored(model.terms),
            bumps=_stored(model.bumps),
            regressions=[_stored(regression) for regression in model.regressions],
            schooling=_stored(model.schooling),
            processes=[_stored(process) for process in model.processes],
            batch=model.batch,
        )
    )


def parse_model(data: bytes) -> tuple[SoftModel, float]:
    """The model and its period. Raises ValueError."""
    file = decode_model(data, _ModelFile, FORMAT_VERSION, "soft")

    def read(kind: type[_Part], keys: Keys) -> _Part:
        fields = {field: keys[key] for key, field in _fields_by_key(kind).items() if key in keys}
        return from_keys(kind, fields, **(_VERSION_1.get(kind, {}) if file.version == 1 else {}))

    model = SoftModel(
        inputs=read(InputStatistics, file.inputs),
        terms=read(Terms, file.terms),
        bumps=read(RbfFeatures, file.bumps),
        regressions=tuple(read(Regression, keys) for keys in file.regressions),
        schooling=read(Prior, file.schooling),
        variance=file.variance,
        memory_steps=file.memory_steps,
        processes=tuple(read(Process, keys) for keys in file.processes),
        batch=file.batch,
    )
    model.check()
    return model, file.period
