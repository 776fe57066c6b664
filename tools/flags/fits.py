"""The flags that every fit takes, and the run of a fit from its flags to its reports."""

import argparse
import dataclasses
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from edge_agent.common.files import replacing
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import load_site
from tools.common import flags
from tools.common.terminal import printable, refuse_to_overwrite
from tools.data.model import Model
from tools.fit.job import wanted_tags
from tools.fit.options import FitOptions, LabOptions, parse_condition, parse_range
from tools.fit.preparation import prepared_fit
from tools.fit.result import Fit
from tools.flags.lab import add_lab_file_flags, add_sampling_flags, lab_file_from
from tools.flags.logs import add_log_flags, add_selection_flags, load_log
from tools.reports.fit_files import Destination
from tools.reports.fit_text import print_findings, verdict_text

_Options = TypeVar("_Options", bound=FitOptions)
_Value = TypeVar("_Value")


def add_fit_flags(parser: argparse.ArgumentParser) -> None:
    """A family's own flags, which are added to `parser` itself, come before these in the help."""
    parser.add_argument("--name", required=True, metavar="ASSET", help="of the asset")
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("--out", type=Path, metavar="DIR", help="write a site file, the model and a report here")
    where("--into", type=Path, metavar="SITE.toml", help="or put the asset into your own site file")
    if parser.get_default("has_own_lab"):
        add_lab_file_flags(parser, with_times=False)
    elif "--site" in parser._option_string_actions:
        add_lab_file_flags(parser)
    add = parser.add_argument_group("judging the fit").add_argument
    add("--against", type=Path, metavar="SITE.toml", help="compare with it on the held-out rows")
    add("--json", type=Path, metavar="FILE", help="write the scores of the held-out rows")
    add = parser.add_argument_group("about the plant").add_argument
    add(
        "--running",
        type=_flag(parse_condition),
        metavar="'TAG>LEVEL'",
        help="when the plant runs; the other rows are left out",
    )
    add(
        "--settle",
        type=flags.duration(0),
        metavar="DURATION",
        help="also leave out this long after each start, such as 10min",
    )
    add(
        "--range",
        type=_flag(parse_range),
        metavar="LOW..HIGH",
        help="what a lab result can be; with a minus sign, write --range=-5..20",
    )
    add(
        "--as-is",
        type=flags.names,
        default=[],
        metavar="A,B",
        help="tags to take as they are, though they look like counters or angles",
    )
    add_selection_flags(parser)
    add_log_flags(parser)


def add_instances_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--instances",
        metavar="PATTERN",
        help="fit one model to like machines, whose columns are named as in '{instance}_{tag}'",
    )


def add_lab_flags(parser: argparse.ArgumentParser, about: str, required: bool = False) -> None:
    """Those of `LabOptions`. `about` is the help of `--reference`."""
    parser.add_argument("--reference", required=required, metavar="TAG", help=about)
    add_sampling_flags(parser.add_argument)
    parser.set_defaults(has_own_lab=True)


def run_fit(
    arguments: argparse.Namespace,
    kind: type[_Options],
    fit: Callable[[Log, _Options, Model | None], Fit],
    **given: Any,
) -> int:
    """Each field of the options is the flag of its name, unless it is `given`.

    If the command has `--site`, that site's asset `--name` is the fit's base.
    """
    site = getattr(arguments, "site", None)
    given["against"] = load_site(arguments.against) if arguments.against else None
    names = [field.name for field in dataclasses.fields(kind) if hasattr(arguments, field.name)]
    given = {name: getattr(arguments, name) for name in names} | given
    base = Model.of(load_site(site), arguments.name, kind.REFITS) if site else None
    destination = Destination(arguments.out, arguments.into, base)
    lab, has_own_lab = lab_file_from(arguments), issubclass(kind, LabOptions)
    if lab and has_own_lab:  # they speak of that file, and not of the log
        given |= {"sampled_at": None, "delay": None}
    options = kind(**(given if base else destination.defaults_for(arguments.name, given)))
    inputs = [site, arguments.against, arguments.into, getattr(arguments, "lab", None)]
    refuse_to_overwrite(arguments.json, *arguments.logs, *filter(None, inputs))
    log = load_log(arguments.logs, arguments, wanted_tags(options, base))
    reference = None if has_own_lab else getattr(arguments, "reference", None)
    result = prepared_fit(fit, log, options, base, lab, reference)
    written = destination.save(result)
    result = dataclasses.replace(result, warnings=(*result.warnings, *destination.warnings))
    if arguments.json:
        with replacing(arguments.json) as scratch:
            scratch.write_text(json.dumps(result.scores, indent=2) + "\n")
    print_findings(result)
    *first, last = [str(written[0]), *(_beside(written[0], path) for path in written[1:])]
    print(printable(f"wrote {', '.join(first)} and {last}"))
    print(verdict_text(result))
    return 1 if result.is_worse else 0


def _beside(site: Path, path: Path) -> str:
    return os.path.relpath(path.resolve(), site.resolve().parent)


def _flag(parse: Callable[[str], _Value]) -> Callable[[str], _Value]:
    def parsed(text: str) -> _Value:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parsed
