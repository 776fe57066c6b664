"""`plantwatch fit fusion`: fit, try the fit on held-out rows, and write the site and its report."""

import argparse
import math

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.fusion import MOST_SENSORS, FusionAsset
from firmware_py.core.arrays import Floats
from tools.common import flags
from tools.common.terminal import print_table
from tools.fit.common import add_fit_flags, check_request, fit_log, write_report
from tools.fit.fusion import what_if
from tools.fit.fusion.asset import Request, fit_fusion, lab_samples
from tools.fit.lab_results import add_drawing_flags
from tools.fit.moments import held
from tools.fit.verdict import against, in_words
from tools.replay.course import Course, course_of

_HELD_OUT = 0.3
_MOST_ROWS_SHOWN = 20_000
_READS = "A sensor reads gain * quantity + offset. Delays count from the quickest sensor."
_HEADER = ("sensor", "period s", "delay s", "noise sd", "drift sd in 1 h", "gain", "offset")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_fit_flags(parser)
    parser.add_argument("--sensors", type=flags.names, required=True, metavar="A,B,C")
    parser.add_argument("--reference", metavar="TAG", help="lab results, taken as unbiased")
    add_drawing_flags(parser)


def main(arguments: argparse.Namespace) -> int:
    request = _request(arguments)
    log = fit_log(arguments, request.tags)
    asset, warnings = fit_fusion(log, request)
    recent = log.part(slice(-_MOST_ROWS_SHOWN, None))
    verdict = _verdict(recent, request)
    present, gains = what_if.gains(asset, lab_samples(log, request).interval)
    tables = [
        ("What was found", _READS, _HEADER, _parameters(asset)),
        ("What one more sensor would buy", present, what_if.HEADER, gains),
    ]
    site = write_report(arguments, recent, asset, {}, verdict, warnings, [], tables)
    print_table(_HEADER, _parameters(asset))
    for warning in warnings:
        print(f"warning: {warning}")
    print(f"wrote {site} and {site.with_name('report.html')}\n{verdict}")
    return 0


def _request(arguments: argparse.Namespace) -> Request:
    request = Request(
        arguments.name,
        arguments.sensors,
        arguments.reference,
        arguments.sampled_at,
        arguments.delay or 0.0,
    )
    check_request(request.name, request.tags, arguments.out)
    if not 1 <= len(arguments.sensors) <= MOST_SENSORS:
        raise InputError(f"--sensors needs 1 to {MOST_SENSORS} tags")
    if (arguments.sampled_at or arguments.delay) and not arguments.reference:
        raise InputError(f"{'--delay' if arguments.delay else '--sampled-at'} needs --reference")
    return request


def _parameters(asset: FusionAsset) -> list[tuple[str, ...]]:
    return [
        (
            name,
            f"{each.period or asset.period:g}",
            f"{each.delay:g}",
            f"{math.sqrt(each.variance):.3g}",
            f"{math.sqrt(each.bias_variance * 3600 / asset.period):.3g}",
            f"{each.gain:.4g}",
            f"{each.offset:+.3g}",
        )
        for name, each in asset.sensors.items()
    ]


def _verdict(log: Log, request: Request) -> str:
    """Fit again on the first rows alone, and compare with the obvious method on the rest."""
    cut = round(len(log.time) * (1 - _HELD_OUT))
    try:
        asset = fit_fusion(log.part(slice(cut)), request)[0]
    except InputError:
        return "Verdict: untested. The log is too short to hold rows out of the fit."
    course = course_of(asset, log)
    if request.reference:
        (ours, rivals), what = (
            _against_the_lab(course, asset, log, request, log.time[cut]),
            "lab samples",
        )
    else:
        ours, naive = _next_readings(course, log.time[cut])
        what, rivals = (
            "readings, each predicted before it was seen",
            {"repeating the last reading": naive},
        )
    if len(ours) < 2:
        return "Verdict: untested. The held-out rows have too few lab samples."
    alarms = sum(each.kind == "alarm" and each.time >= log.time[cut] for each in course.events)
    return (
        f"Verdict: {in_words(against(ours, rivals))} on {len(ours)} held-out {what}. "
        f"Alarms raised on the held-out rows: {alarms}."
    )


def _against_the_lab(
    course: Course, asset: FusionAsset, log: Log, request: Request, start: float
) -> tuple[Floats, dict[str, Floats]]:
    """What we and each rival said when a sample was drawn, less what the lab later found."""
    samples = lab_samples(log, request)
    rows = np.maximum(np.searchsorted(course.time, samples.drawn + log.period / 2) - 1, 0)
    gains = [each.gain for each in asset.sensors.values()]  # the rival too has the lab's unit
    mean = (held(course.readings[:, :-1]) / gains).mean(axis=1)[rows]
    last = samples.last_known()
    of_last = np.where(last >= 0, samples.value[last], np.nan) - samples.value
    ours = course.mean[rows, 0] - samples.value
    scored = (samples.drawn >= start) & ~np.isnan(ours + of_last + mean)
    return ours[scored], {
        "the sensors' mean plus the last lab offset": (of_last + mean - mean[last])[scored],
        "the last lab": of_last[scored],
    }


def _next_readings(course: Course, start: float) -> tuple[Floats, Floats]:
    ours = (course.predicted - course.readings)[1:]
    naive = held(course.readings)[:-1] - course.readings[1:]
    scored = (course.time[1:, None] >= start) & ~np.isnan(ours + naive)
    return ours[scored], naive[scored]
