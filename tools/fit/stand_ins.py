"""Before a fit, a counter gives way to its rate, and an angle to its sine and cosine."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from edge_agent.common.tidy_log import Log
from tools.data.derived import with_derived
from tools.data.kinds import kind_of, turn_of
from tools.data.model import Model
from tools.fit.options import FitOptions

Options = TypeVar("Options", bound=FitOptions)

_DEGREES = 360.0
_FEW_RESETS = 3


def with_rates_and_angles(
    log: Log, options: Options, base: Model | None, notes: list[str]
) -> tuple[Log, Options]:
    """An asset that is refitted, or that has equations, has its tags already."""
    if base or getattr(options, "model", None):
        return log, options
    marks = {getattr(options, key, None) for key in ("batch", "phase")}
    as_is = {*options.as_is, *marks, *([options.running.tag] if options.running else [])}
    named = {key: getattr(options, key) for key in ("inputs", "signals") if hasattr(options, key)}
    tags = [tag for own in named.values() for tag in own]
    watches_all = "signals" in named and not named["signals"]
    tags = [*log.tags] if watches_all else tags
    swaps = {
        tag: _stand_ins(log, tag, any(marks), notes) for tag in tags if tag in {*log.tags} - as_is
    }
    swaps = {tag: names for tag, names in swaps.items() if names}
    log = with_derived(log, [name for names in swaps.values() for name in names])
    if watches_all and swaps:
        kept = [i for i, tag in enumerate(log.tags) if tag not in swaps]
        log = replace(log, tags=tuple(log.tags[i] for i in kept), values=log.values[:, kept])
    swapped: dict[str, Any] = {
        key: [*dict.fromkeys(name for tag in own for name in swaps.get(tag, [tag]))]
        for key, own in named.items()
    }
    if runs := getattr(options, "fault", ()):
        swapped["fault"] = [replace(run, log=with_derived(run.log, log.tags)) for run in runs]
    return log, replace(options, **swapped)


def _stand_ins(log: Log, tag: str, in_batches: bool, notes: list[str]) -> Sequence[str]:
    column = log.column(tag)
    values = column[~np.isnan(column)]
    kind = "moment" if tag in log.moments else kind_of(tag, values)
    if kind == "counter" and in_batches and np.count_nonzero(np.diff(values) < 0) > _FEW_RESETS:
        return []  # a ramp that starts again with each batch is a trajectory like any other
    if kind == "counter":
        names, found = [f"{tag}.rate"], "a counter"
    elif kind == "angle" and turn_of(values) == _DEGREES:
        names, found = [f"{tag}.sin", f"{tag}.cos"], "an angle"
    else:
        return []
    notes.append(f"{tag} is {found}, so it is taken as {' and '.join(names)}; else give --as-is")
    return names
