"""A whole diagnosis from a log alone: a prediction, levels, limits, and the sensor tests."""

from dataclasses import replace

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.diagnosis import DiagnosisAsset, LenientSensor
from edge_agent.site.families.diagnosis_file import parse_regression, regression_json
from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.coverage import Extrapolation
from firmware_py.diagnosis.knowledge import Levels, VisitLimits
from tools.data.model import Model
from tools.data.profile import profiles
from tools.fit.diagnosis.batches import learn_visit_limits
from tools.fit.diagnosis.draft import FEWEST_STEPS, Draft
from tools.fit.diagnosis.health import learn_health
from tools.fit.diagnosis.levels import LearnedLevels, Standard, learn_levels
from tools.fit.diagnosis.options import DiagnosisOptions
from tools.fit.diagnosis.profile import Profile
from tools.fit.diagnosis.regression import lasting_changes, learn_regression, predictions
from tools.fit.diagnosis.rows import Rows, roles
from tools.fit.diagnosis.settings import DEFAULTS, FitSettings
from tools.fit.diagnosis.spread import complete
from tools.fit.diagnosis.stretches import Stretch, strange_stretches
from tools.fit.diagnosis.trace import Trace
from tools.fit.diagnosis.trajectories import phases_of
from tools.fit.diagnosis.visits import check_visits, closing_phase
from tools.fit.refit import check_runs, refitted

_REGRESSION_FILE = "reference.json"
_CHANGES, _BATCHES = "sudden changes", "whole batches"


def log_source(
    log: Log,
    options: DiagnosisOptions,
    base: Model | None,
    warnings: list[str],
    settings: FitSettings = DEFAULTS,
) -> "FromLog":
    """A refit has the tags of `base` in their roles, unless the options name others."""
    signals, inputs = list(options.signals), list(options.inputs)
    batch, phase = options.batch or "", options.phase or ""
    if base:
        check_runs(base)
        own, tags = parse_regression(base.asset.model_bytes(base.folder))[0], base.asset.tags
        if course := own.trajectories:
            batch = batch or tags.get(course.batch, course.batch)
            phase = phase or tags.get(course.phase, course.phase)
        taken = (*signals, *inputs, batch, phase)
        inputs = inputs or [tag for n in own.inputs if (tag := tags.get(n, n)) not in taken]
        signals = signals or [tag for n in own.readings if (tag := tags.get(n, n)) not in taken]
    names, driving = roles(log, signals, inputs, warnings, (batch, phase))
    return FromLog(log, names, driving, options.name, base, (batch, phase), settings)


class FromLog:
    """`names` and `inputs` are columns of the log. The model calls them what `base` does."""

    def __init__(
        self,
        log: Log,
        names: tuple[str, ...],
        inputs: tuple[str, ...],
        name: str = "asset",
        base: Model | None = None,
        batch_tags: tuple[str, str] = ("", ""),
        settings: FitSettings = DEFAULTS,
    ) -> None:
        self._log, self._names, self.inputs, self._name, self._base = log, names, inputs, name, base
        self._batch_tags, self._settings = batch_tags, settings
        self._tags = (*names, *inputs, *filter(None, batch_tags))
        self._closing = np.zeros(0)
        self._rows = self._rows_of(log)
        if visits := self._rows.visits:
            check_visits(visits, *batch_tags)
            if not batch_tags[0] and len(closing := closing_phase(visits)):
                self._closing = closing
                self._rows = self._rows_of(log)
        renamed = base.asset.tags if base else {}
        self._own = {tag: own for own, tag in renamed.items() if tag in self._tags}

    @property
    def time(self) -> Floats:
        return self._rows.time

    def _called(self, tags: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(self._own.get(tag, tag) for tag in tags)

    def _profile(self, rows: Rows) -> Profile:
        batch, phase = self._called(self._batch_tags)
        return Profile.learn(rows, (batch, phase), self._closing, self._settings)

    def strange_stretches(self) -> list[Stretch]:
        if not self._rows.is_enough():
            return []
        rows = self._profile(self._rows).taken_from(self._rows)
        own = Standard.of(rows, self._rows.least_sd, self._settings)
        floor = np.sqrt(own.noise.diagonal())
        return strange_stretches(own.unexplained(), floor, own.readings, self._settings)

    def learn(self, kept: Mask) -> Draft | None:
        if self._rows.visits:
            kept = kept & self._rows.visits.begins_whole
        if not (raw := self._rows.only(kept)).is_enough():
            return None
        names, inputs, settings = (
            self._called(self._names),
            self._called(self.inputs),
            self._settings,
        )
        rows = (profile := self._profile(raw)).taken_from(raw)
        learned = learn_regression(
            rows.readings, rows.inputs, names, inputs, rows.settled, raw.least_sd, settings
        )
        regression = replace(
            learned.regression, trajectories=profile.trajectories, regimes=profile.regimes
        )
        knowledge = learn_health(
            [_trace(rows, learned.residuals)],
            names,
            names,
            drifting=learned.drifting,
            floor=regression.sd,
            margins=settings.changes,
            settings=settings,
        )
        del learned
        found = learn_levels(raw, rows, inputs, lasting_changes(regression), settings)
        wandering = ", ".join(np.compress(found.wandering, self._names).tolist())
        remark = f"these drift, so mostly their quick changes count: {wandering}"
        factors = self._shared_factors(found)
        return Draft(
            self._model(rows, regression_json(regression, self._log.period)),
            self._with_levels(knowledge, found, rows, profile, factors),
            (remark,) if wandering else (),
            regression,
            found.steady_biases,
            factors,
        )

    def _shared_factors(self, found: LearnedLevels) -> dict[str, float]:
        """On a restless plant the noise changes too, and each batch is much like the last."""
        restless, margins = found.restlessness, {_CHANGES: self._settings.changes}
        if self._rows.visits:
            margins[_BATCHES] = self._settings.relations
        return {what: restless.factor(restless.of_plant, own) for what, own in margins.items()}

    def _with_levels(
        self,
        knowledge: Knowledge,
        found: LearnedLevels,
        rows: Rows,
        profile: Profile,
        factors: dict[str, float],
    ) -> Knowledge:
        settings, levels = self._settings, found.levels
        visits: VisitLimits | None = None
        if rows.visits and (course := profile.trajectories):
            root, latest = levels.whitening[0, -1], levels.whitening[0, 0]
            features = complete(_relations(levels, rows), latest @ latest.T) @ root
            factor = factors[_BATCHES]
            phases = phases_of(course.values, rows.visits)[0]
            timed = bool(course.batch or len(course.closing))
            visits = learn_visit_limits(features, rows.visits, phases, timed, factor, settings)
        limits = knowledge.limits * factors[_CHANGES]
        return replace(knowledge, version=3, limits=limits, levels=levels, visits=visits)

    def trace(self, draft: Draft, log: Log | None = None) -> Trace:
        regression, levels = draft.regression, draft.knowledge.levels
        assert regression and levels
        rows = self._rows_of(log) if log else self._rows
        if log and np.count_nonzero(rows.settled) < FEWEST_STEPS:
            raise InputError(f"{log.source}: gives under {FEWEST_STEPS} steps of the asset")
        rows = Profile(regression.trajectories, regression.regimes).taken_from(rows)
        changes = rows.readings - predictions(regression, rows.readings, rows.inputs)
        discount = None
        if len(levels.views):
            discount = Extrapolation(levels).discount_of_log(rows.conditions @ levels.views.T)
        return replace(_trace(rows, changes), relations=_relations(levels, rows), discount=discount)

    def _rows_of(self, log: Log) -> Rows:
        batch, phase = (tag or None for tag in self._batch_tags)
        return Rows.of(
            log, self._names, self.inputs, batch, phase, self._closing.tolist(), self._settings
        )

    def _model(self, rows: Rows, regression: bytes) -> Model:
        """The sensor tests are set by these rows, unless the base has settings for that tag."""
        steps = np.searchsorted(self.time, self._log.time, "right") - 1
        seen = self._log.part(np.isin(self.time, rows.time)[steps])
        kept, sensors = self._base.asset.sensor_configs() if self._base else {}, {}
        for tag, profile in profiles(seen, self._tags).items():
            if tag in kept:
                sensors[tag] = kept[tag]
            elif tag in self._names:
                sensors[tag] = LenientSensor(
                    silent_after=profile.silent_after,
                    stuck_after=profile.stuck_after,
                    never_rests=profile.never_rests and profile.stuck_after > 0,
                )
            else:
                sensors[tag] = LenientSensor(silent_after=profile.silent_after)
        return refitted(
            self._name,
            self._base,
            DiagnosisAsset,
            {_REGRESSION_FILE: regression},
            [],
            estimator="diagnosis",
            period=self._log.period,
            model_file=_REGRESSION_FILE,
            sensors=sensors,
            tags={own: tag for tag, own in self._own.items()},
        )


def _relations(levels: Levels, rows: Rows) -> Floats:
    return rows.readings - levels.usual(rows.conditions)


def _trace(rows: Rows, changes: Floats) -> Trace:
    variables = np.stack([changes, rows.readings - changes], axis=1)
    return Trace(changes, variables, np.zeros(len(changes), np.int64), after_gap=rows.after_gap)
