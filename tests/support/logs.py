"""Comparing a log with what it should hold."""

import math
from datetime import UTC, datetime

import numpy as np

T0 = datetime(2024, 3, 15, 14, 30, tzinfo=UTC).timestamp()
N = math.nan


def same(log, time, **columns):
    np.testing.assert_allclose(log.time, time, rtol=0, atol=1e-3)
    assert sorted(log.tags) == sorted(columns)
    for tag, values in columns.items():
        np.testing.assert_array_equal(log.column(tag), values)
    return True
