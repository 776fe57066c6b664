"""The fit of a fusion asset to all the rows, and its trial: a second fit, to the early rows."""

import math

from edge_agent.common.durations import format_duration
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.fusion import CommonErrorConfig, FusionAsset
from tools.data.model import Model
from tools.evaluate.holdout import first_held_out
from tools.fit.fusion import what_if
from tools.fit.fusion.asset import fit_fusion, lab_samples
from tools.fit.fusion.options import FusionOptions
from tools.fit.fusion.rivals import next_readings, on_the_lab
from tools.fit.job import FitJob
from tools.fit.result import Fit, FitTable, HeldOutTrial
from tools.fit.uses import Use, verdict_of

_MOST_ROWS_TRIED = 20_000
_READS = "A sensor reads gain * quantity + offset. Delays count from the quickest sensor."
_HEADER = ("sensor", "period", "delay", "noise sd", "drift sd in 1 h", "gain", "offset")


def fit(log: Log, options: FusionOptions, base: Model | None = None) -> Fit:
    """Every key of a fusion asset comes from the log, so of `base` only `running` is used."""
    job = FitJob(log, options, base)
    asset, warnings = fit_fusion(job.log, options)
    job.warnings += warnings
    recent = job.log.part(slice(-_MOST_ROWS_TRIED, None))
    trial, uses, verdict = _tried(job, recent, options)
    present, gains = what_if.gains(asset, lab_samples(job.log, options).interval)
    remark = _READS
    if shared := asset.common_error:
        job.notes.append(f"the {_in_words(shared)}")
        remark += f" The {_in_words(shared)}."
    tables = [
        FitTable("What was found", remark, _HEADER, _parameters(asset), printed=len(asset.sensors)),
        FitTable("What one more sensor would buy", present, what_if.HEADER, gains),
    ]
    model = Model(options.name, asset)
    return job.finish("fusion", model, verdict, trial, uses=uses, tables=tables, shown=recent)


def _tried(
    job: FitJob, log: Log, options: FusionOptions
) -> tuple[HeldOutTrial | None, list[Use], str]:
    cut = first_held_out(len(log.time))
    try:
        early = fit_fusion(log.part(slice(cut)), options)[0]
    except InputError:
        return None, [], "Verdict: untested. The log is too short to hold rows out of the fit."
    start = float(log.time[cut])
    trial = job.try_out(Model(options.name, early), start, since=log.time[0])
    if options.reference:
        uses, what = on_the_lab(trial, early, log, lab_samples(log, options), start), "lab results"
    else:
        uses, what = next_readings(trial), "readings, each predicted before it was seen"
    if (count := sum(use.count for use in uses)) < 2:
        return trial, [], "Verdict: untested. The held-out rows have too few lab results."
    alarms = f"Alarms raised on the held-out rows: {trial.score.alarms.count}."
    return trial, uses, f"{verdict_of(uses, count, what)}\n{alarms}"


def _in_words(shared: CommonErrorConfig) -> str:
    return (
        "sensors' common error, which only the lab can show, has an sd of "
        f"{math.sqrt(shared.variance):.3g} that lasts about {format_duration(shared.time or 0.0)}, "
        f"and of {math.sqrt(shared.noise_variance):.3g} that is too quick for the lab to follow"
    )


def _parameters(asset: FusionAsset) -> list[tuple[str, ...]]:
    return [
        (
            name,
            format_duration(sensor.period or asset.period),
            format_duration(sensor.delay),
            f"{math.sqrt(sensor.variance):.3g}",
            f"{math.sqrt(sensor.bias_variance * 3600 / asset.period):.3g}",
            f"{sensor.gain:.4g}",
            f"{sensor.offset:+.3g}",
        )
        for name, sensor in asset.sensors.items()
    ]
