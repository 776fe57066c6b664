"""Which rows of a log a model has been fitted on, by the record that its fit left."""

from collections.abc import Mapping

import numpy as np

from edge_agent.common.tidy_log import Log
from edge_agent.site.families import AssetConfig
from edge_agent.site.fit_record import FitRecord
from firmware_py.core.arrays import Mask

_ROUNDING = 1e-3  # of a value or of its tag's spread; another export of the same data is this near
_SAME_TIME = 1e-3  # seconds


def fitted_rows(assets: Mapping[str, AssetConfig], log: Log, warnings: list[str]) -> Mask:
    """Those that any of these assets saw. A warning is the asset's name, ": " and a remark."""
    seen = np.zeros(len(log.time), dtype=bool)
    for name, asset in assets.items():
        record = asset.fitted
        if record is None or record.span is None:
            if asset.model_files():
                warnings.append(
                    f"{name}: the model has no record of its fit, so rows that it was fitted on "
                    "may be scored; leave them out with --from"
                )
            continue
        start, end = record.span
        within = (log.time >= start - _SAME_TIME) & (log.time <= end + _SAME_TIME)
        if within.any() and record.dated == log.dated and not _is_other_data(record, log):
            seen |= within
            warnings.append(
                f"{name}: the model was fitted on {within.sum():,} of the log's rows, up to "
                f"{log.stamp(log.time[within][-1])}; they are run but not scored"
            )
    return seen


def _is_other_data(record: FitRecord, log: Log) -> bool:
    """A sister machine has the same dates, and every log without dates starts at 0."""
    if record.sample_tag not in log.tags or not record.samples:
        return False
    time, value = np.transpose(record.samples)
    column = log.column(record.sample_tag)
    rows = np.minimum(np.searchsorted(log.time, time - _SAME_TIME), len(log.time) - 1)
    known = (np.abs(log.time[rows] - time) <= _SAME_TIME) & ~np.isnan(column[rows])
    if not known.any():
        return False
    tolerance = _ROUNDING * np.maximum(np.abs(value), np.ptp(value))
    same = np.abs(column[rows] - value) <= tolerance
    return bool(same[known].mean() < 0.75)
