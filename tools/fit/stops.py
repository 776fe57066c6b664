"""Stops in a log that is to be fitted: leaving them out when told of them, else noticing them."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from edge_agent.assets.running import Running
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log, format_number
from edge_agent.site.running import RunningConfig
from tools.data.lab_results import as_columns, results_in
from tools.data.stops import find_stops


def while_running(log: Log, config: RunningConfig) -> Log:
    """The rows at which the gateway would step the asset."""
    running = Running(config)
    kept = np.array([running.offer(*row) == "running" for row in log.rows([config.tag])])
    if not kept.any():
        seen = log.column(config.tag)[~np.isnan(log.column(config.tag))]
        span = f"goes from {seen.min():g} to {seen.max():g}" if len(seen) else "has no values"
        raise InputError(f"{log.source}: --running and --settle leave no row; {config.tag} {span}")
    return log.part(kept)


def with_results_of_stops(running: Log, whole: Log, tag: str, sampled_at: str) -> Log:
    """`running` is `whole` less its stops. A lab result that came in a stop comes after it, as on
    the gateway, unless its sample was drawn in one."""
    results = results_in(whole, tag, sampled_at)
    rows = np.searchsorted(whole.time, results.drawn + whole.period / 2) - 1
    has_stayed = np.isin(results.drawn, results_in(running, tag, sampled_at).drawn)
    is_lost = np.isin(whole.time[rows], running.time) & ~has_stayed
    if not is_lost.any():
        return running
    values, columns = running.values.copy(), [*map(running.tags.index, (tag, sampled_at))]
    values[:, columns] = as_columns(results[has_stayed | is_lost], running).T
    return replace(running, values=values)


def stops_hint(log: Log, fitted: Collection[str]) -> str | None:
    """Words for the user if a tag rests near zero for long, while others fall or freeze."""
    if not (stops := find_stops(log, fitted)):
        return None
    return (
        f"the plant looks stopped in {stops.share:.0%} of the rows, where {stops.tag} rests near "
        f"zero; if so, fit with --running '{stops.tag}>{format_number(stops.level)}' and the "
        "--settle that `plantwatch inspect` finds"
    )
