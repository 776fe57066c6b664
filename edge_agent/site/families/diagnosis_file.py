"""The model files of a diagnosis: what was learned of health and faults, and a regression."""

import dataclasses

import msgspec

from edge_agent.site.families.model_file import (
    Keys,
    check_period,
    decode_model,
    encode_model,
    from_keys,
    to_keys,
)
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.references import Regression

FORMAT_VERSION = 1


class _File(msgspec.Struct):
    """JSON. The keys of a map are the fields of `Knowledge` or of `Regression`."""

    version: int
    period: float
    knowledge: Keys | None = None
    regression: Keys | None = None


def knowledge_json(knowledge: Knowledge, period: float) -> bytes:
    short = {key: getattr(knowledge, key).round(6) for key in ("means", "axes", "spreads")}
    keys = to_keys(dataclasses.replace(knowledge, **short))
    return encode_model(_File(FORMAT_VERSION, period, knowledge=keys))


def regression_json(regression: Regression, period: float) -> bytes:
    return encode_model(_File(FORMAT_VERSION, period, regression=to_keys(regression)))


def parse_knowledge(data: bytes, period: float) -> Knowledge:
    """Raises ValueError."""
    file = decode_model(data, _File, FORMAT_VERSION, "diagnosis")
    check_period(file.period, period)
    return from_keys(Knowledge, file.knowledge)


def parse_regression(data: bytes) -> tuple[Regression, float]:
    """The regression and the period that it is for. Raises ValueError."""
    file = decode_model(data, _File, FORMAT_VERSION, "diagnosis")
    return from_keys(Regression, file.regression), file.period
