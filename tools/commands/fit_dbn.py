"""`plantwatch fit dbn`: fit arguments of the model's function, and write the site and a report."""

import argparse
import inspect
from collections.abc import Mapping
from pathlib import Path

import msgspec
import numpy as np

from edge_agent.common.errors import InputError, nearest
from edge_agent.site.families.dbn import DbnAsset
from edge_agent.site.file import load_site
from edge_agent.site.plugin import load_callable
from firmware_py.dbn import NetworkFilter
from tools.common import flags
from tools.common.terminal import print_table
from tools.fit.common import (
    add_fit_flags,
    check_request,
    gridded,
    own_module,
    publish,
    rounded,
)
from tools.fit.dbn.parameters import fit_network, whitened
from tools.fit.moments import held
from tools.fit.verdict import compare
from tools.imports.logs.loading import load_log

_FEWEST_ROWS, _MOST_ROWS, _HELD_OUT = 50, 2000, 0.3
_HEADER = ("parameter", "was", "fitted", "standard error")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_fit_flags(parser)
    parser.add_argument("--site", type=Path, required=True, metavar="SITE.toml")
    parser.add_argument("--parameters", type=flags.names, required=True, metavar="A,B")


def main(arguments: argparse.Namespace) -> int:
    site = load_site(arguments.site)
    assets = {name: each for name, each in site.assets.items() if isinstance(each, DbnAsset)}
    if (name := arguments.name) not in assets:
        raise InputError(f"{arguments.site}: has no dbn asset '{name}'; {nearest(name, assets)}")
    asset, folder = assets[name], arguments.site.parent
    check_request(name, arguments.parameters, arguments.out)
    try:
        signals = asset.site_signals(asset.build_estimator(folder).signals)
        start = _starting_values(asset, folder, arguments.parameters)
    except ValueError as error:
        raise InputError(f"{arguments.site}: assets.{name}: {error}") from None
    make = load_callable(asset.model, folder)

    def build(values: Mapping[str, float]) -> NetworkFilter:
        network = make(**{**asset.options, **values}).healthy()
        return NetworkFilter(network, asset.outputs, asset.without, asset.precision)

    tags = [*signals.inputs, *signals.readings]
    log = load_log(arguments.logs, arguments, tags)
    if abs(log.period / asset.period - 1) > 0.05:
        raise InputError(
            f"{log.source}: has a row every {log.period:g} s, and the network steps every "
            f"{asset.period:g} s"
        )
    table, count = np.column_stack([gridded(log, tag) for tag in tags]), len(signals.inputs)
    table[:, :count] = held(table[:, :count])
    table = table[~np.isnan(table[:, :count]).any(axis=1)][-_MOST_ROWS:]
    if np.count_nonzero(~np.isnan(table[:, count:]).all(axis=1)) < _FEWEST_ROWS:
        raise InputError(f"{log.source}: has under {_FEWEST_ROWS} rows with inputs and readings")
    seen, unseen = (
        np.hsplit(part, [count]) for part in np.split(table, [round((1 - _HELD_OUT) * len(table))])
    )
    try:
        fitted = fit_network(build, start, *seen)
    except ValueError as error:
        raise InputError(f"{log.source}: {error}") from None

    told = {key: rounded(v, 4) for key, v in fitted.values.items() if fitted.errors[key] < np.inf}
    warnings = [
        f"the log says nothing of {k}, which stays as it was" for k in start if k not in told
    ]
    warnings += ["the search had not settled"] * (not fitted.converged)
    after, before = (whitened(build(values), *unseen) for values in (told, start))
    said = compare(after, before, "the values that it had")
    verdict = f"Verdict on {len(unseen[0])} held-out rows, in units of the predicted sd: {said}."
    rows = [
        (key, f"{was:g}", f"{told.get(key, was):g}", f"{fitted.errors[key]:.2g}")
        for key, was in start.items()
    ]
    asset = msgspec.structs.replace(asset, options=asset.options | told)
    tables = [("What was found", "By least squares on the innovations.", _HEADER, rows)]
    files = own_module(asset.model, folder, arguments.out)
    print_table(_HEADER, rows)
    publish(
        arguments, log.part(slice(-_MOST_ROWS, None)), asset, files, verdict, warnings, [], tables
    )
    return 0


def _starting_values(asset: DbnAsset, folder: Path, names: list[str]) -> dict[str, float]:
    declared = inspect.signature(load_callable(asset.model, folder)).parameters
    values = {key: each.default for key, each in declared.items()} | asset.options
    numbers = {key: float(each) for key, each in values.items() if type(each) in (int, float)}
    for name in names:
        if name not in numbers:
            raise ValueError(f"'{asset.model}' takes no number '{name}'; {nearest(name, numbers)}")
    return {name: numbers[name] for name in names}
