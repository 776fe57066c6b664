"""`plantwatch fit diagnosis`: learn from a healthy log and any fault logs, and write the site."""

import argparse
from pathlib import Path

from edge_agent.common.errors import InputError
from tools.common import flags
from tools.fit.diagnosis import DiagnosisOptions, FaultLog, fit
from tools.fit.diagnosis.options import check_fault
from tools.flags.fits import add_fit_flags, add_instances_flag, run_fit
from tools.flags.logs import load_log


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--signals", type=flags.names, default=[], metavar="A,B", help="to watch; else all")
    add("--inputs", type=flags.names, default=[], metavar="U,V", help="and set points")
    add("--batch", metavar="TAG", help="its value changes when a batch or a cycle begins")
    add("--phase", metavar="TAG", help="the step of the recipe, or the grade of the product")
    add("--fault", action="append", default=[], metavar="NAME[:SIZE]=LOG", help="to be named")
    add("--site", type=Path, metavar="SITE.toml", help="diagnose its asset --name")
    add_instances_flag(parser)
    add_fit_flags(parser)


def main(arguments: argparse.Namespace) -> int:
    tags = [] if arguments.site else [*arguments.signals, *arguments.inputs]
    tags += filter(None, (arguments.batch, arguments.phase))
    faults = [
        FaultLog(name, load_log([path], arguments, tags), size)
        for name, size, path in [_fault(text) for text in arguments.fault]
    ]
    return run_fit(arguments, DiagnosisOptions, fit, fault=faults)


def _fault(text: str) -> tuple[str, float, Path]:
    label, _, path = text.partition("=")
    name, _, number = label.partition(":")
    try:
        size = float(number or 1)
    except ValueError:
        path = ""
    if not path:
        raise InputError(f"--fault {text!r:.80}: write NAME=LOG or NAME:SIZE=LOG")
    check_fault(name, size)
    return name, size, Path(path)
