"""A neural asset's trial: the engine starts cold at the first held-out row, as a gateway would."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Mask
from tools.data.model import Model
from tools.evaluate.estimates import truth_pairs
from tools.evaluate.replay import replay
from tools.fit import linear
from tools.fit.job import FitJob
from tools.fit.neural.commissioning import Commissioned
from tools.fit.predictions import LAST_READING, held_out_use, last_readings, predicted_truth
from tools.fit.result import HeldOutTrial
from tools.fit.rows import Steps
from tools.fit.uses import Use

_SPELL_ROWS, _SHOWN_ROWS = 100, 30
_NEURAL, _EKF = "the neural filter", "a tuned EKF"


def shown_rows(count: int) -> Mask:
    """Of a reading that is a reference too. Shown them all, a filter would only copy it."""
    return np.arange(count) % _SPELL_ROWS < _SHOWN_ROWS


def withheld_warning(tag: str) -> str:
    return (
        f"{tag} is a reading and a true value, so the filter was trained and judged with it out "
        f"for {_SPELL_ROWS - _SHOWN_ROWS} rows in {_SPELL_ROWS}"
    )


def tried(
    job: FitJob,
    model: Model,
    found: Commissioned,
    steps: Steps,
    cut: int,
    columns: Mapping[str, str],
) -> tuple[HeldOutTrial, list[Use]]:
    """`model` is of the early rows, and `columns` has the log's column for each state with one."""
    start, states = float(steps.time[cut]), found.design.states
    readings = [model.asset.tags.get(name, name) for name in found.design.readings]
    if not columns:
        job.warnings.append(
            "with no true values, errors and sd are those on the model's own simulation"
        )
        trial = job.try_out(model, start, since=start, truth=predicted_truth(readings))
        return trial, [*_simulated(found), *_one_step(trial, steps, cut, readings)]
    log, truth = _with_readings_withheld(job.chosen, steps, readings, columns)
    trial = job.try_out(model, start, since=start, truth=truth, log=log)
    is_extended, other = found.early.prefers_extended, None
    if found.extended:
        swapped = trial.model.with_keys(filter="neural" if is_extended else "ekf")
        other = replay(swapped.site(), trial.backtest.log).assets[model.name]
    uses = []
    for state in columns:
        rivals = {name: run[cut:] for name, run in found.plain.items()}
        name = f"{_EKF}'s {state} from cold" if is_extended else f"{state} from cold"
        use = held_out_use(trial, name, state, steps[cut:], rivals, states.index(state))
        if other and use.time is not None:
            theirs = truth_pairs(other, state, use.time, use.truth).mean
            use = replace(use, rivals={**use.rivals, _NEURAL if is_extended else _EKF: theirs})
        uses.append(use)
    return trial, uses


def _with_readings_withheld(
    log: Log, steps: Steps, readings: list[str], columns: Mapping[str, str]
) -> tuple[Log, dict[str, str]]:
    """A reading that is a reference too is withheld as in training, and a copy is the truth."""
    truth, hidden = dict(columns), ~shown_rows(len(steps))[steps.at(log.time, log.period)]
    for state, tag in columns.items():
        if tag in readings:
            truth[state] = f"{tag} (every row)"
            values = np.column_stack([log.values, log.column(tag)])
            values[hidden, log.tags.index(tag)] = np.nan
            log = replace(log, tags=(*log.tags, truth[state]), values=values)
    return log, truth


def _simulated(found: Commissioned) -> list[Use]:
    judged, is_extended, uses = found.judged, found.early.prefers_extended, []
    assert judged.extended  # only a model can be simulated
    (mean, sd), (other, _) = (
        (judged.extended, judged.neural) if is_extended else (judged.neural, judged.extended)
    )
    rivals: dict[str, Floats] = {**judged.rivals, _NEURAL if is_extended else _EKF: other}
    for i, state in enumerate(found.design.states):
        name = f"{_EKF}'s {state}" if is_extended else state
        own = {rival: run[:, i] for rival, run in rivals.items()}
        truth = judged.rows.states[:, i]
        uses.append(Use(f"{name} from cold in simulation", truth, mean[:, i], sd[:, i], own))
    return uses


def _one_step(trial: HeldOutTrial, steps: Steps, cut: int, tags: list[str]) -> list[Use]:
    """With no references, the readings are all that the log itself can say of the filter."""
    readings = steps.others[:, : len(tags)]
    arx = np.column_stack([linear.arx_runs(steps.inputs, own, cut)[0] for own in readings.T])
    rivals = {linear.ARX: arx, LAST_READING: last_readings(readings, cut)}
    return [
        held_out_use(trial, f"{tag} one step ahead", f"{tag}.predicted", steps[cut:], rivals, i)
        for i, tag in enumerate(tags)
    ]
