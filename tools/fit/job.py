"""The steps that every fit shares: the choice of rows, the trial, and the result."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.lab import ReferenceConfig
from tools.data.lab_results import lab_silent_after, results_in
from tools.data.model import Model
from tools.evaluate.backtest import BacktestOptions, backtest
from tools.evaluate.fitted_rows import fitted_rows
from tools.fit.options import FitOptions, LabOptions
from tools.fit.record import fit_record
from tools.fit.refit import with_tags_of
from tools.fit.result import Fit, FitTable, HeldOutTrial
from tools.fit.stops import stops_hint, while_running, with_results_of_stops
from tools.fit.uses import Use

_ROWS_SHOWN = 3000


def wanted_tags(options: FitOptions, base: Model | None) -> list[str]:
    """The columns to look for in a log, in any case or spacing."""
    running = options.running_for(base)
    tags = [*options.tags(base), *([running.tag] if running else [])]
    if base and base.computed:
        tags += Engine(base.formulas()).wanted_tags()
    if options.against:
        tags += Engine(options.against).wanted_tags()
    return list(dict.fromkeys(tags))


class FitJob:
    """One run of a fit. The family learns from `log`, and adds to `warnings` and `notes`."""

    def __init__(self, log: Log, options: FitOptions, base: Model | None = None) -> None:
        self.options, self.base = options, base
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.running = options.running_for(base)
        self._tags = tags = options.tags(base)
        log = with_tags_of(base, log, self.warnings) if base else log
        self.chosen = self._within_range(options.selection.of(log, self.warnings))  # stops included
        self.log = self.while_running(self.chosen)
        if self.running and isinstance(options, LabOptions):
            tag, sampled_at = options.reference, options.sampled_at
            if tag and sampled_at:
                self.log = with_results_of_stops(self.log, self.chosen, tag, sampled_at)
        if not self.running and (hint := stops_hint(self.log, tags)):
            self.warnings.append(hint)

    def while_running(self, log: Log) -> Log:
        """Any log, less the rows at which the plant is at rest."""
        if not self.running:
            return log
        kept, count = while_running(log, self.running), len(log.time)
        self.notes.append(
            f"{log.source}: {count - len(kept.time):,} of {count:,} rows are left out as at rest"
        )
        return kept

    def try_out(
        self,
        model: Model,
        start: float,
        *,
        since: float = -math.inf,
        truth: Mapping[str, str] | None = None,
        log: Log | None = None,
    ) -> HeldOutTrial:
        """Score `model`, which has seen no row from the time `start` on, on all of those rows.

        The engine begins at the time `since`, and so does the site of `--against`. `truth` gives
        the log's column for an output. Lab results are scored without being named. `log` is an
        altered copy of `chosen`, if the trial needs one.
        """
        log = (log or self.chosen).part(self.chosen.time >= since)
        model, rival = (
            self._completed(model, self.log.part(self.log.time < start)),
            self.options.against,
        )
        columns = {f"{model.name}.{output}": column for output, column in (truth or {}).items()}
        wish = BacktestOptions(truth=columns, rows=log.time >= start)
        return HeldOutTrial(model, backtest(model.site(), log, wish, rival))

    def finish(
        self,
        family: str,
        model: Model,
        verdict: str,
        trial: HeldOutTrial | None,
        *,
        uses: Sequence[Use] = (),
        tables: Sequence[FitTable] = (),
        shown: Log | None = None,
        details: Any = None,
    ) -> Fit:
        """The model gets its `running`, its lab's `range` and `silent_after`, and its record."""
        model = self._completed(model, self.log)
        model = model.with_keys(fitted=fit_record(self.log, self._tags, trial))
        if trial:
            self._judge_rival(trial)
        elif self.options.against:
            self.warnings.append("--against is untested, as the log is too short to hold rows out")
        return Fit(
            family=family,
            model=model,
            log=self.log,
            shown=shown or self.log.part(slice(-_ROWS_SHOWN, None)),
            verdict=verdict,
            notes=tuple(self.notes),
            warnings=tuple(dict.fromkeys(self.warnings)),
            tables=tuple(tables),
            uses=tuple(uses),
            trial=trial,
            details=details,
        )

    def _judge_rival(self, trial: HeldOutTrial) -> None:
        self.warnings += trial.backtest.warnings
        scored = trial.backtest.log.part(trial.score.benchmark.rows)
        for rival in trial.backtest.rivals.values():
            asset = rival.score.trace.asset
            if share := fitted_rows({asset.name: asset.config}, scored, []).mean():
                self.warnings.append(
                    f"the model of --against was fitted on {share:.0%} of the held-out rows, "
                    "which flatters it"
                )

    def _lab(self) -> tuple[str | None, tuple[float, float] | None]:
        """The tag of the lab's results, and their range."""
        own = self.base.asset.reference if self.base else None
        tag = self.options.reference if isinstance(self.options, LabOptions) else None
        return tag or (own.tag if own else None), self.options.range or (own.range if own else None)

    def _within_range(self, log: Log) -> Log:
        """A result that the quantity cannot have is no result, to learn from or to be scored on."""
        tag, span = self._lab()
        if span and not tag:
            raise InputError("--range is of the lab's results, and this asset takes none")
        if not span or not tag or tag not in log.tags:
            return log
        column = log.column(tag)
        if not (outside := (column < span[0]) | (column > span[1])).any():
            return log
        new = np.diff(column, prepend=np.nan) != 0
        self.warnings.append(
            f"lab results outside the range {span[0]:g}..{span[1]:g} are left out: "
            f"{np.count_nonzero(outside & new)}"
        )
        values = log.values.copy()
        values[outside, log.tags.index(tag)] = np.nan
        return dataclasses.replace(log, values=values)

    def _completed(self, model: Model, log: Log) -> Model:
        lab = model.asset.reference
        return model.with_keys(running=self.running, reference=lab and self._watched(lab, log))

    def _watched(self, lab: ReferenceConfig, log: Log) -> ReferenceConfig:
        silent_after = lab.silent_after
        in_log = {lab.tag, lab.sampled_at or lab.tag} <= set(log.tags) and len(log.time) > 1
        if silent_after is None and in_log:
            silent_after = lab_silent_after(
                log, results_in(log, lab.tag, lab.sampled_at, lab.delay)
            )
        return msgspec.structs.replace(lab, range=self._lab()[1], silent_after=silent_after)
