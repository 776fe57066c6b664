"""`plantwatch fit neural`: train, and write the site, its model file and its report."""

import argparse
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from edge_agent.common.errors import InputError, nearest
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.neural import NeuralAsset, model_json
from edge_agent.site.file import load_site
from edge_agent.site.plugin import load_assumed_model
from edge_agent.site.running import RunningConfig
from firmware_py.models.assumed import AssumedModel
from tools.common import flags
from tools.data.model import Model
from tools.fit import uses as usage
from tools.fit.common import add_fit_flags, check_request, fit_log, own_module, publish
from tools.fit.neural.commissioning import HELD_OUT, Fitted, Names, fit_neural
from tools.fit.neural.pilot import Rows
from tools.fit.rows import references_of, stepped
from tools.fit.sensor_tests import patient_sensors, tuned_tests
from tools.reports.fit_page import _beside_rivals, _plot

_MODEL_FILE = "model.json"
_FEWEST_ROWS, _MOST_ROWS, _FEWEST_REFERENCES, _MOST_SIGNALS = 300, 100_000, 25, 60
_SPELL_ROWS, _SHOWN_ROWS = 100, 30
_WHY_EXTENDED = {
    True: "the neural filter does not clearly beat it from cold",
    False: "with no references only that can learn this plant's constants",
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_fit_flags(parser)
    parser.add_argument("--inputs", type=flags.names, default=[], metavar="U,V")
    parser.add_argument(
        "--outputs", type=flags.names, default=[], metavar="Y,Z", help="sensors to test"
    )
    parser.add_argument(
        "--states", type=flags.names, default=[], metavar="X,W", help="or STATE=COLUMN"
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--model", metavar="MODULE:NAME", help="a function that gives Equations")
    source.add_argument(
        "--site", type=Path, metavar="SITE.toml", help="take the model of its asset --name"
    )
    parser.add_argument(
        "--rounds", type=flags.number(int, 2, 1000), default=30, help="of training (30)"
    )
    parser.add_argument("--seed", type=flags.seed, default=0)


def main(arguments: argparse.Namespace) -> int:
    columns, source = references_of(arguments.states), _source(arguments)
    model = source.model(source.period or 1.0)
    try:
        names = _names(arguments, model, columns)
    except ValueError as error:
        raise InputError(f"fit neural: {error}") from None
    inputs, readings = (
        [source.tags.get(n, n) for n in each] for each in (names.inputs, names.readings)
    )
    apart = [tag for tag in columns.values() if tag not in readings]
    check_request(arguments.name, inputs + readings + apart, arguments.out)
    files = own_module(source.spec or "", source.folder, arguments.out)
    log = fit_log(arguments, inputs + readings + apart, running=source.running)
    if source.period and abs(log.period / source.period - 1) > 0.05:
        raise InputError(
            f"{log.source}: has a row every {log.period:g} s, and the asset steps every "
            f"{source.period:g} s"
        )
    model, warnings = source.model(log.period), list[str]()
    rows = _rows(log, inputs, readings, [columns.get(state) for state in names.states], warnings)
    try:
        with np.errstate(all="ignore"):
            fitted = fit_neural(rows, names, model, arguments.seed, arguments.rounds)
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"{log.source}: {error}") from None
    if not columns:
        warnings.append("with no references, errors and sd are those on the model's own simulation")
    asset = NeuralAsset(
        estimator="neural",
        period=log.period,
        model=source.spec,
        options=source.options,
        tags=source.tags,
        running=source.running,
        model_file=_MODEL_FILE,
        filter="ekf" if fitted.prefers_extended else "neural",
        outputs=tuple(columns) if model else (),
        sensors=patient_sensors(log, inputs + readings),
    )
    files[_MODEL_FILE] = model_json(fitted.design, fitted.extended, log.period)
    uses = [_use(fitted, names.states.index(name), name) for name in columns or names.states]
    verdict = usage.verdict_of(uses, len(fitted.judged.rows))
    if fitted.prefers_extended:
        verdict += f'\nThe site file says filter = "ekf", as {_WHY_EXTENDED[bool(columns)]}.'
        if fitted.extended and fitted.extended.curve:
            mended = np.compress(fitted.extended.curve.weights.any(axis=0), readings)
            verdict += f" It has learned a curve for {', '.join(mended)}."
    if narrow := usage.too_narrow(uses):
        warnings.append(f"the band is too narrow on the held-out rows for {', '.join(narrow[:5])}")
    tried = [(hidden, f"{score:.2f}") for hidden, score in fitted.tried.items()]
    remark = "The log of the squared error on validation rows, early in training. Lower is better."
    asset = tuned_tests(Model(arguments.name, asset, files, source.folder), log, warnings).asset  # type: ignore[assignment]
    tables = [
        astuple(_beside_rivals(uses))[:4],
        ("What was tried", remark, ("hidden units", "score"), tried),
    ]
    publish(
        arguments,
        log,
        asset,
        files,
        verdict,
        warnings,
        [(u.name, _plot(u, log)) for u in uses if u.count],
        tables,
    )
    return 0


@dataclass(frozen=True)
class _Source:
    """Where the assumed model comes from, if there is one: --model, or an asset of --site."""

    spec: str | None
    folder: Path
    options: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    period: float | None = None
    running: RunningConfig | None = None

    def model(self, period: float) -> AssumedModel | None:
        if not self.spec:
            return None
        try:
            return load_assumed_model(self.spec, self.options, self.folder, period)
        except ValueError as error:
            raise InputError(f"fit neural: {error}") from None


def _source(arguments: argparse.Namespace) -> _Source:
    if not arguments.site:
        return _Source(arguments.model, Path.cwd())
    assets = load_site(arguments.site).assets
    modelled = {name: each for name, each in assets.items() if getattr(each, "model", None)}
    if (name := arguments.name) not in modelled:
        hint = nearest(name, modelled)
        raise InputError(f"{arguments.site}: has no asset '{name}' with a model; {hint}")
    asset: Any = modelled[name]
    folder = arguments.site.parent
    return _Source(asset.model, folder, asset.options, asset.tags, asset.period, asset.running)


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


def _rows(
    log: Log, inputs: list[str], readings: list[str], columns: list[str | None], warnings: list[str]
) -> Rows:
    """`columns` has the references of each state, or None."""
    given, others, _ = stepped(log, inputs, [*readings, *columns])
    if len(given) < _FEWEST_ROWS:
        raise InputError(
            f"{log.source}: has {len(given)} rows with inputs; it takes {_FEWEST_ROWS}"
        )
    if len(given) > _MOST_ROWS:
        warnings.append(f"only the last {_MOST_ROWS:,} rows were used")
        given, others = given[-_MOST_ROWS:], others[-_MOST_ROWS:]
    cut = round((1 - HELD_OUT) * len(given))
    for tag, values in zip([*readings, *columns], others.T, strict=True):
        early, late = (part[~np.isnan(part)] for part in np.split(values, [cut]))
        few = len(early) + len(late) < _FEWEST_REFERENCES or min(len(early) // 4, len(late)) < 3
        if tag and few:
            raise InputError(
                f"{log.source}: '{tag}' has {len(early)} values, and {len(late)} more in the last "
                f"fifth; it takes {_FEWEST_REFERENCES}, spread over the log"
            )
        if tag and not np.ptp(early):
            raise InputError(f"{log.source}: '{tag}' never changes, so there is nothing to learn")
    still = np.compress(np.ptp(given[:cut], axis=0) == 0, inputs)
    warnings += [f"the input {tag} never changes, so its effect is not learned" for tag in still]
    for i in np.flatnonzero([tag in columns for tag in readings]):
        # Shown every reading, a filter would learn only to copy it.
        others[np.arange(len(others)) % _SPELL_ROWS >= _SHOWN_ROWS, i] = np.nan
        warnings.append(
            f"{readings[i]} is a reading and a reference, so the filter was trained and judged "
            f"with it out for {_SPELL_ROWS - _SHOWN_ROWS} rows in {_SPELL_ROWS}"
        )
    return Rows(given, *np.hsplit(others, [len(readings)]))


def _use(fitted: Fitted, state: int, name: str) -> usage.Use:
    judged = fitted.judged
    (mean, sd), rivals = judged.neural, dict(judged.rivals)
    if judged.extended and fitted.prefers_extended:
        (mean, sd), rivals["the neural filter"], name = (
            judged.extended,
            mean,
            f"a tuned EKF's {name}",
        )
    elif judged.extended:
        rivals["a tuned EKF"] = judged.extended[0]
    rivals = {rival: each[:, state] for rival, each in rivals.items()}
    truth = judged.rows.states[:, state]
    return usage.Use(f"{name} from cold", truth, mean[:, state], sd[:, state], rivals)
