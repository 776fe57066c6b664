"""What an engineer would do in place of fusion, on the held-out rows of a trial."""

import numpy as np
from scipy.signal import lfilter

from edge_agent.common.tidy_log import Log
from edge_agent.site.families.fusion import FusionAsset
from firmware_py import Status
from firmware_py.core.arrays import Floats, Integers
from firmware_py.core.report import MISTAKES
from tools.data.grid import held
from tools.data.lab_results import Results
from tools.evaluate.baselines import ridge_regression
from tools.evaluate.trace import PREDICTED
from tools.fit.moments import tapped
from tools.fit.result import HeldOutTrial
from tools.fit.uses import Use

_MOST_REGRESSORS, _MOST_TAPS = 60, 5
_BIAS_GAIN = 0.3  # the share of each residual that the usual bias update takes
_WINDOWS = (10, 30)  # of results. The rival gets the better with hindsight.


def on_the_lab(
    trial: HeldOutTrial, asset: FusionAsset, log: Log, results: Results, start: float
) -> list[Use]:
    """Each rival knows the readings up to a sample's drawing, and the results that had come.

    It is spared those that the asset held as mistakes, as an engineer would be.
    """
    if (pairs := trial.score.pairs.get("value")) is None:
        return []
    mistakes = [event.value for event in trial.score.trace.events if event.cause in MISTAKES]
    results = results[~np.isin(results.value, np.array(mistakes, dtype=float))]
    readings = held(np.column_stack([log.column(tag) for tag in asset.sensors]))

    def read_at(time: Floats) -> Floats:
        rows = np.searchsorted(log.time, time + log.period / 2) - 1
        return readings[np.maximum(rows, 0)]

    now, then = read_at(pairs.time), read_at(results.drawn)
    last = results.newest_at(pairs.time)
    gains = [sensor.gain for sensor in asset.sensors.values()]  # the rival too has the lab's unit

    def from_last(series: Floats) -> Floats:
        return np.append(series, np.nan)[last]

    early = results.arrived < start
    regressed = ridge_regression(then[early], results.value[early])
    residuals = np.nan_to_num(results.value - regressed(then))
    bias = lfilter([_BIAS_GAIN], [1, _BIAS_GAIN - 1], residuals)
    on_window = {size: _moving_window(then, results.value, now, last, size) for size in _WINDOWS}
    window = min(_WINDOWS, key=lambda size: np.nansum((on_window[size] - pairs.truth) ** 2))
    rivals = {
        "the sensors' mean plus the last lab offset": (now / gains).mean(axis=1)
        + from_last(results.value - (then / gains).mean(axis=1)),
        "a regression with a bias update": regressed(now) + from_last(bias),
        f"a regression on the last {window} results": on_window[window],
        "the last lab": from_last(results.value),
    }
    return [Use.of("value", pairs, rivals)]


def _moving_window(then: Floats, values: Floats, now: Floats, last: Integers, size: int) -> Floats:
    """For each row of `now`, a regression on so many results up to its `last`."""
    recent = [slice(max(newest + 1 - size, 0), newest + 1) for newest in last.tolist()]
    models = [ridge_regression(then[window], values[window]) for window in recent]
    return np.array([model(row[None]).item() for model, row in zip(models, now, strict=True)])


def next_readings(trial: HeldOutTrial) -> list[Use]:
    """With no lab, each sensor's readings are all the truth that there is."""
    trace, scored = trial.score.trace, trial.score.steps
    last = np.vstack([np.full_like(trace.readings[:1], np.nan), held(trace.readings)[:-1]])
    past = tapped(last, min(max(_MOST_REGRESSORS // last.shape[1], 1), _MOST_TAPS))
    uses = []
    for i, tag in enumerate(trace.asset.sources):
        reading, (predicted, sd) = trace.readings[:, i], trace.output(f"{tag}{PREDICTED}")
        change = ridge_regression(
            past[~scored] - last[~scored, i, None], (reading - last[:, i])[~scored]
        )
        at = scored & ~np.isnan(reading)
        rivals = {
            "repeating the last reading": last[at, i],
            "a regression on the last readings": last[at, i] + change(past[at] - last[at, i, None]),
        }
        rejected = trace.status[at, i] > Status.MISSING
        uses.append(Use(tag, reading[at], predicted[at], sd[at], rivals, trace.time[at], rejected))
    return uses
