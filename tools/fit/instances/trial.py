"""The trial of a shared model: each machine's last rows, through the real engine.

Neither the model nor any offset has seen those rows. Every machine counts, those that differ from
their peers too.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from edge_agent.common.durations import format_duration
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import Site
from edge_agent.site.instances import named
from firmware_py.core.arrays import Floats
from tools.evaluate.alarms import MONTH_S
from tools.evaluate.backtest import Backtest, BacktestOptions, backtest
from tools.evaluate.estimates import Pairs
from tools.evaluate.fitted_rows import fitted_rows
from tools.evaluate.holdout import first_held_out
from tools.evaluate.scores import AssetScore
from tools.fit.instances.machines import Machines, Shared
from tools.fit.instances.regression import Observations, pooled_regression
from tools.fit.result import Fit, HeldOutTrial
from tools.fit.uses import Use, verdict_of

_MOST_ROWS_TRIED, _ENOUGH_ROWS_EACH = 60_000, 2000
_WARMING_ROWS = 200  # before the held-out ones, in which a soft sensor's lags fill
_BIAS_GAIN = 0.3  # the share of each error by which a plant's usual bias update moves
_ALARMED, _QUIET = 0.3, 0.1  # shares of the time in alarm: of an odd machine, and of the median


@dataclass(frozen=True)
class Tried:
    trial: HeldOutTrial
    starts: Mapping[str, float]  # of each machine's held-out rows
    scores: Mapping[str, AssetScore]  # by instance
    uses: list[Use]

    @property
    def shares(self) -> dict[str, float]:
        """Of each machine's held-out time that was in alarm."""
        return {name: own.alarms.healthy_time_in_alarm or 0.0 for name, own in self.scores.items()}

    def alarmed(self) -> dict[str, str]:
        """The machines that were in alarm while most were not, each with the words for it."""
        shares = self.shares
        if len(shares) < 3 or np.median(list(shares.values())) > _QUIET:
            return {}
        return {
            name: f"it was in alarm for {share:.0%} of its held-out rows"
            for name, share in shares.items()
            if share > _ALARMED
        }

    def verdict(self) -> str:
        alarms = [score.alarms for score in self.scores.values()]
        count, time = sum(a.count for a in alarms), sum(a.healthy_time for a in alarms)
        if self.uses:
            what = f"lab results of {len(alarms)} machines"
            said = verdict_of(self.uses, self.uses[0].count, what)
            return f"{said}\nAlarms raised on the held-out rows: {count}."
        said = (
            f"Fitted without the last rows of each of {len(alarms)} machines "
            f"({format_duration(time)} in all) and run on them, it raised "
        )
        if not count or not time:
            return (
                said
                + f"no alarm{', but they are too few to promise that' if time < MONTH_S else ''}."
            )
        worst = max(self.shares, key=self.shares.__getitem__)
        return said + (
            f"{count} alarm{'s' if count > 1 else ''}, for {self.time_in_alarm():.1%} of the time; "
            f"most on {worst}, for {self.shares[worst]:.0%} of its time."
        )

    def time_in_alarm(self) -> float:
        times = [score.alarms.healthy_time for score in self.scores.values()]
        return float(np.dot(times, list(self.shares.values())) / (sum(times) or 1.0))


def try_out(
    machines: Machines, fit: Callable[..., Fit], wide: Log, warnings: list[str]
) -> Tried | None:
    """None if the early rows are too few for a fit."""
    most = max(_MOST_ROWS_TRIED // len(machines.logs), _ENOUGH_ROWS_EACH)
    starts = {
        name: log.time[max(first_held_out(len(log.time)), len(log.time) - most)].item()
        for name, log in machines.logs.items()
    }
    try:
        early = machines.before(starts).fitted(fit)
    except InputError:
        return None
    site, runs = early.model.site(), {}
    for instance, log in machines.logs.items():
        first = int(np.searchsorted(log.time, starts[instance]))
        since = log.time[max(first - _WARMING_ROWS, 0) if machines.of_lab else first]
        rows = wide.part((wide.time >= since) & (wide.time <= log.time[-1]))
        name, wish = (
            named(early.model.name, instance),
            BacktestOptions(rows=rows.time >= starts[instance]),
        )
        rival = _rival(
            machines.options.against, name, rows.part(rows.time >= starts[instance]), warnings
        )
        runs[instance] = backtest(_only(site, name), rows, wish, rival)
    if machines.options.against and not any(run.rivals for run in runs.values()):
        raise InputError(
            f"{machines.options.against.path}: has no asset such as '{name}' to compare with"
        )
    whole = Backtest(
        wide,
        BacktestOptions(),
        {name: score for run in runs.values() for name, score in run.assets.items()},
        {name: rival for run in runs.values() for name, rival in run.rivals.items()},
        [],
    )
    scores = dict(zip(runs, whole.assets.values(), strict=True))
    uses = _lab_uses(machines, early, starts, scores) if machines.of_lab else []
    if machines.of_lab and not uses:
        return None
    return Tried(HeldOutTrial(early.model, whole), starts, scores, uses)


def _only(site: Site, name: str) -> Site:
    return replace(site, assets={name: site.assets[name]}, computed={})


def _rival(against: Site | None, name: str, held_out: Log, warnings: list[str]) -> Site | None:
    if not against or name not in against.assets:
        return None
    if fitted_rows({name: against.assets[name]}, held_out, []).any():
        warnings.append("the model of --against was fitted on held-out rows, which flatters it")
    return _only(against, name)


def _lab_uses(
    machines: Machines, early: Shared, starts: Mapping[str, float], scores: Mapping[str, AssetScore]
) -> list[Use]:
    """All the machines' results as one series, beside what an engineer would do with them all."""
    seen = machines.before(starts)
    peers = [name for name in seen.logs if name not in early.review.differing]
    regression = pooled_regression([seen.observations(name) for name in peers], may_curve=False)
    pairs, rivals = list[Pairs](), list[tuple[Floats, ...]]()
    for instance, score in scores.items():
        if not (own := next(iter(score.pairs.values()), None)) or not len(own.time):
            continue
        log, results = machines.logs[instance], machines.results(instance)
        believed = ~np.isin(results.drawn, own.time[own.rejected])
        residuals = regression.residuals(machines.observations(instance))[believed, 0]
        biases = [float(np.median(regression.residuals(seen.observations(instance))))]
        for residual in residuals.tolist():
            biases.append(biases[-1] + _BIAS_GAIN * (residual - biases[-1]))
        last = results[believed].newest_at(own.time)
        inputs = machines.lagged_inputs(instance)[np.searchsorted(log.time, own.time, "right") - 1]
        regressed = -regression.residuals(Observations(inputs, np.zeros((len(inputs), 1))))[:, 0]
        pairs.append(own)
        held = np.append(results.value[believed], np.nan)[last]
        rivals.append((regressed + biases[0], regressed + np.array(biases)[last + 1], held))
    if sum(np.isfinite(own.errors).sum() for own in pairs) < 2:
        return []
    truth, mean, sd, rejected = (
        np.concatenate([getattr(own, key) for own in pairs])
        for key in ("truth", "mean", "sd", "rejected")
    )
    names = ("a ridge regression with offsets", "ridge with a bias update", "the last lab")
    estimates = dict(zip(names, map(np.concatenate, zip(*rivals, strict=True)), strict=True))
    return [Use("value", truth, mean, sd, estimates, rejected=rejected)]
