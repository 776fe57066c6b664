"""`plantwatch fit neural`: train, and write the site, its model file and its report."""

import argparse
from pathlib import Path

import numpy as np

from edge_agent.common.errors import InputError, nearest
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.neural import NeuralAsset, model_json
from edge_agent.site.plugin import load_assumed_model
from firmware_py.core.arrays import Floats
from firmware_py.models.assumed import AssumedModel
from hil.reports import drawing
from tools.common import flags
from tools.fit.common import add_fit_flags, check_request, gridded, own_module, publish
from tools.fit.moments import held
from tools.fit.neural.commissioning import HELD_OUT, Fitted, Names, fit_neural
from tools.fit.neural.pilot import Rows
from tools.fit.sensor_tests import patient_sensors, tuned_tests
from tools.fit.verdict import compare
from tools.imports.logs.loading import load_log

_MODEL_FILE = "model.json"
_FEWEST_ROWS, _MOST_ROWS, _FEWEST_REFERENCES, _MOST_SIGNALS = 300, 100_000, 25, 60


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_fit_flags(parser)
    parser.add_argument("--inputs", type=flags.names, default=[], metavar="U,V")
    parser.add_argument(
        "--outputs", type=flags.names, default=[], metavar="Y,Z", help="sensors to test"
    )
    parser.add_argument(
        "--states", type=flags.names, default=[], metavar="X,W", help="or STATE=COLUMN"
    )
    parser.add_argument(
        "--model", metavar="MODULE:NAME", help="a function that gives an AssumedModel"
    )
    parser.add_argument(
        "--rounds", type=flags.number(int, 2, 1000), default=30, help="of training (30)"
    )
    parser.add_argument("--seed", type=flags.seed, default=0)


def main(arguments: argparse.Namespace) -> int:
    columns = dict(_state_and_column(each) for each in arguments.states)
    try:
        model = load_assumed_model(arguments.model, {}, Path.cwd()) if arguments.model else None
        names = _names(arguments, model, columns)
    except ValueError as error:
        raise InputError(f"fit neural: {error}") from None
    tags = [*names.inputs, *names.readings]
    check_request(arguments.name, tags + list(columns.values()), arguments.out)
    files = own_module(arguments.model or "", Path.cwd(), arguments.out)
    log = load_log(arguments.logs, arguments, tags + list(columns.values()))
    if model:  # equations are integrated over the log's period
        model = load_assumed_model(arguments.model, {}, Path.cwd(), log.period)
    warnings: list[str] = []
    rows = rows_of(log, names, columns, warnings)
    try:
        with np.errstate(all="ignore"):
            fitted = fit_neural(rows, names, model, arguments.seed, arguments.rounds)
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"{log.source}: {error}") from None
    if not columns:
        warnings.append("with no references, errors and sd are those on the model's own simulation")
    shown = [names.states.index(name) for name in columns or names.states]
    use_ekf = bool(model and columns) and fitted.extended_is_better(shown)
    asset = NeuralAsset(
        estimator="neural",
        period=log.period,
        model=arguments.model,
        model_file=_MODEL_FILE,
        filter="ekf" if use_ekf else "neural",
        outputs=tuple(columns) if model else (),
        sensors=patient_sensors(log, tags),
    )
    files[_MODEL_FILE] = model_json(fitted.design, fitted.extended, log.period)
    rival = "a tuned EKF" if model else "a ridge regression"
    verdict = f"Verdict on {len(fitted.unseen)} held-out rows. " + " ".join(
        f"For {names.states[i]} the neural filter is {_compared(fitted, i, rival)}." for i in shown
    )
    verdict += ' The site file therefore says filter = "ekf".' * use_ekf
    tried = [(hidden, f"{score:.2f}") for hidden, score in fitted.tried.items()]
    remark = "The log of the squared error on validation rows, early in training. Lower is better."
    plots = [
        (f"{names.states[i]} on the held-out rows", _plot(fitted, i, rival, log.period))
        for i in shown
    ]
    asset = tuned_tests(asset, log, warnings, files)
    tables = [("What was tried", remark, ("hidden units", "score"), tried)]
    publish(arguments, log, asset, files, verdict, warnings, plots, tables)
    return 0


def _state_and_column(text: str) -> tuple[str, str]:
    state, _, column = text.partition("=")
    return state, column or state


def _names(
    arguments: argparse.Namespace, model: AssumedModel | None, states: dict[str, str]
) -> Names:
    if model is None:
        if not arguments.inputs or not states:
            raise ValueError("give --inputs and --states, or an assumed model with --model")
        if len(arguments.inputs) + len(arguments.outputs) + len(states) > _MOST_SIGNALS:
            raise ValueError(f"over the limit of {_MOST_SIGNALS} signals")
        return Names(tuple(states), tuple(arguments.inputs), tuple(arguments.outputs))
    if not model.readings:
        raise ValueError("the model has no readings, so there is nothing to filter")
    for flag, own in (("inputs", model.inputs), ("outputs", model.readings)):
        if (given := getattr(arguments, flag)) and set(given) != set(own):
            raise ValueError(f"--{flag} must be the model's, {','.join(own)}, or be left out")
    for name in states:
        if name not in model.states:
            raise ValueError(f"the model has no state '{name}'; {nearest(name, model.states)}")
    return Names(model.states, model.inputs, model.readings)


def rows_of(log: Log, names: Names, columns: dict[str, str], warnings: list[str]) -> Rows:
    inputs = held(np.column_stack([gridded(log, tag) for tag in names.inputs]))

    def table(tags: list[str | None]) -> Floats:
        found = [gridded(log, tag) if tag else inputs[:, 0] * np.nan for tag in tags]
        return np.reshape(found, (len(tags), len(inputs))).T

    rows = Rows(inputs, table([*names.readings]), table([*map(columns.get, names.states)]))
    rows = rows[np.flatnonzero(~np.isnan(inputs).any(axis=1))]
    if len(rows) < _FEWEST_ROWS:
        raise InputError(f"{log.source}: has {len(rows)} rows with inputs; it takes {_FEWEST_ROWS}")
    if len(rows) > _MOST_ROWS:
        warnings.append(f"only the last {_MOST_ROWS:,} rows were used")
        rows = rows[-_MOST_ROWS:]
    cut = round((1 - HELD_OUT) * len(rows))
    wanted = {tag: rows.states[:, names.states.index(state)] for state, tag in columns.items()}
    for tag, values in (wanted | dict(zip(names.readings, rows.readings.T, strict=True))).items():
        early, late = (part[~np.isnan(part)] for part in np.split(values, [cut]))
        if len(early) + len(late) < _FEWEST_REFERENCES or min(len(early) // 4, len(late)) < 3:
            raise InputError(
                f"{log.source}: '{tag}' has {len(early)} values, and {len(late)} more in the last "
                f"fifth; it takes {_FEWEST_REFERENCES}, spread over the log"
            )
        if not np.ptp(early):
            raise InputError(f"{log.source}: '{tag}' never changes, so there is nothing to learn")
    still = np.compress(np.ptp(rows.inputs[:cut], axis=0) == 0, names.inputs)
    warnings += [f"the input {tag} never changes, so its effect is not learned" for tag in still]
    return rows


def _compared(fitted: Fitted, state: int, rival: str) -> str:
    reference = fitted.unseen.states[:, state]
    known = ~np.isnan(reference)
    own, plain = ((each[:, state] - reference)[known] for each in (fitted.neural, fitted.plain))
    return str(compare(own, plain, rival))


def _plot(fitted: Fitted, state: int, rival: str, period: float) -> str:
    reference, estimate = fitted.unseen.states[:, state], fitted.neural[:, state]
    unit, unit_name = drawing.time_unit(len(reference) * period)
    time, known = np.arange(len(reference)) * period / unit, ~np.isnan(reference)
    with drawing.figure(2.6) as (figure, (axes,)):
        drawing.draw_band(axes, time, estimate, 0 * time + fitted.design.state_sd[state], "2 sd")
        drawing.draw_line(axes, time, fitted.plain[:, state], color=drawing.FAULT, label=rival)
        drawing.draw_line(axes, time, estimate, color=drawing.ESTIMATE, label="neural filter")
        style = {} if known.mean() > 0.5 else {"ls": "", "marker": "."}
        drawing.draw_line(
            axes, time[known], reference[known], color=drawing.TRUTH, label="reference", **style
        )
        axes.set_xlabel(unit_name)
        drawing.legend_above(axes)
        return drawing.embedded(figure)
