"""The flags that every fit takes, and the run of a fit from its flags to its reports."""

import argparse
import dataclasses
import json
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
from tools.fit.options import FitOptions, parse_condition, parse_range
from tools.fit.result import Fit
from tools.flags.logs import add_log_flags, add_selection_flags, load_log
from tools.reports.fit_files import check_folder, save_fit
from tools.reports.fit_text import print_findings, verdict_text

_Options = TypeVar("_Options", bound=FitOptions)
_Value = TypeVar("_Value")


def add_fit_flags(parser: argparse.ArgumentParser) -> None:
    """A family's own flags, which are added to `parser` itself, come before these in the help."""
    parser.add_argument("--name", required=True, metavar="ASSET")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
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
    add_selection_flags(parser)
    add_log_flags(parser)


def add_lab_flags(parser: argparse.ArgumentParser, about: str, required: bool = False) -> None:
    """Those of `LabOptions`. `about` is the help of `--reference`."""
    parser.add_argument("--reference", required=required, metavar="TAG", help=about)
    drawn = parser.add_mutually_exclusive_group()
    drawn.add_argument("--sampled-at", metavar="TAG", help="when each lab sample was drawn")
    drawn.add_argument(
        "--delay",
        type=flags.duration(0, 1e8),
        metavar="DURATION",
        help="or how long before its result came, such as 2h",
    )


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
    options = kind(**{name: getattr(arguments, name) for name in names} | given)
    base = Model.of(load_site(site), options.name, kind.REFITS) if site else None
    check_folder(arguments.out, base)
    refuse_to_overwrite(arguments.json, *arguments.logs, *filter(None, [site, arguments.against]))
    result = fit(load_log(arguments.logs, arguments, wanted_tags(options, base)), options, base)
    written = save_fit(result, arguments.out)
    if arguments.json:
        with replacing(arguments.json) as scratch:
            scratch.write_text(json.dumps(result.scores, indent=2) + "\n")
    print_findings(result)
    *first, last = [str(written[0]), *(path.name for path in written[1:])]
    print(printable(f"wrote {', '.join(first)} and {last}"))
    print(verdict_text(result))
    return 1 if result.is_worse else 0


def _flag(parse: Callable[[str], _Value]) -> Callable[[str], _Value]:
    def parsed(text: str) -> _Value:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parsed
