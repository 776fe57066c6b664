"""How well a dynamic model foretells its readings on held-out rows: a step ahead, and running free.

A free run is a simulation from the inputs alone. It is what the user gets when a sensor is out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Mask
from tools.data.grid import held
from tools.data.model import Model
from tools.evaluate.replay import Replay
from tools.fit.result import HeldOutTrial
from tools.fit.rows import Steps
from tools.fit.uses import Use

LAST_READING = "the last reading"
Rivals = Mapping[str, Floats]  # each is (held-out rows, columns)

_WARM_UP = 1000  # rows with readings before a free run, which outlast a filter's start
_FIRST_READINGS = 5  # that a free run is shown after a long gap, so that it knows where it is


def predicted_truth(tags: Sequence[str]) -> dict[str, str]:
    """The `truth` of a trial that scores these readings, each before it was seen."""
    return {f"{tag}.predicted": tag for tag in tags}


def held_out_use(
    trial: HeldOutTrial, name: str, output: str, steps: Steps, rivals: Rivals, column: int
) -> Use:
    """`steps` are the held-out rows, over which the rivals ran."""
    pairs = trial.score.pairs[output]
    pairs = pairs[pairs.watched]
    rows = steps.at(pairs.time, trial.model.asset.period)
    return Use.of(name, pairs, {rival: run[rows, column] for rival, run in rivals.items()})


def last_readings(readings: Floats, cut: int) -> Floats:
    """For each row from `cut` on, the last value before it."""
    return held(readings)[cut - 1 : -1]


def reading_uses(
    trial: HeldOutTrial, log: Log, steps: Steps, cut: int, one_step: Rivals, free: Rivals
) -> list[Use]:
    """Two uses for each reading. The readings are the first of `steps.others`, in the model's
    order, and `log` has no stops."""
    tags, later = trial.score.trace.asset.signals.readings, steps[cut:]
    shown = (steps.fresh.cumsum() > steps.fresh[:cut].sum())[cut:] & glimpses(later, len(tags))
    early = log.part(log.time < later.time[0]).part(slice(-_WARM_UP, None))
    mean, sd = free_run(trial.model, early, later, shown)
    uses = []
    for i, tag in enumerate(tags):
        ahead = held_out_use(trial, f"{tag} one step ahead", f"{tag}.predicted", later, one_step, i)
        rivals = {rival: run[:, i] for rival, run in free.items()}
        own = Use(f"{tag} running free", later.others[:, i], mean[:, i], sd[:, i], rivals)
        uses += [ahead, replace(own, time=later.time)]
    return uses


def glimpses(steps: Steps, readings: int) -> Mask:
    """The first few rows with readings of each stretch."""
    read = ~np.isnan(steps.others[:, :readings]).all(axis=1)
    before = read.cumsum() - read
    shown: Mask = before - np.maximum.accumulate(before * steps.fresh) < _FIRST_READINGS
    return shown


def free_run(model: Model, early: Log, later: Steps, shown: Mask) -> tuple[Floats, Floats]:
    """The mean and sd of each reading at the `later` rows, of which it sees only those `shown`.

    The engine runs over the `early` log, and its estimator goes on from there. Once a model has
    run away, its mean is infinite.
    """
    engine = Engine(model.always_running().site())
    Replay(engine, early, record=False).run()
    estimator = engine.assets[model.name].monitor.estimator
    count = len(estimator.signals.readings)
    mean, sd = np.full((len(later), count), np.inf), np.zeros((len(later), count))
    waits = np.diff(later.time, prepend=early.time[-1]) / model.asset.period
    rows = zip(later.inputs, later.others[:, :count], waits.round().tolist(), shown, strict=True)
    with np.errstate(all="ignore"):
        for row, (inputs, readings, wait, is_shown) in enumerate(rows):
            try:
                prediction = estimator.predict(inputs, max(int(wait), 1))
                estimator.update(readings, ~np.isnan(readings) & is_shown)
            except (ArithmeticError, ValueError):
                break
            if not np.isfinite(prediction.mean + prediction.covariance.diagonal()).all():
                break
            mean[row], sd[row] = prediction.mean, np.sqrt(prediction.covariance.diagonal())
    return mean, sd
