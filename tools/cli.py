"""The command line. A command's module is imported only when it runs, which keeps `run` small."""

import argparse
import importlib
import math
import os
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from edge_agent import __version__
from edge_agent.errors import InputError

_LAB = {"scipy", "rich", "matplotlib", "jinja2", "tomli_w", "iotcore"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see '{self.prog} --help'\n")


def _number(kind: type, least: float, most: float = 1e12) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value: float = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most:
            whole = "whole " if kind is int else ""
            raise argparse.ArgumentTypeError(f"needs a {whole}number from {least:g} to {most:g}")
        return value

    return parse


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


_positive, _seed, _port = _number(float, 1e-6), _number(int, 0), _number(int, 0, 65535)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="plantwatch", description="Modbus in, estimates and alarms out over MQTT."
    )
    parser.add_argument("--version", action="version", version=f"plantwatch {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, handler: str, about: str, site: bool = False) -> argparse.ArgumentParser:
        each = commands.add_parser(name, help=about, description=f"{about[0].upper()}{about[1:]}.")
        each.set_defaults(handler=handler)
        if site:
            each.add_argument("site", type=Path, metavar="SITE.toml")
        return each

    each = command("demo", "tools.demo:main", "watch the agent catch a failing sensor")
    each.add_argument("plants", nargs="*", metavar="PLANT")
    each.add_argument("--seconds", type=_positive, default=40.0, help="how long it takes (40)")

    each = command("simulate", "tools.simulate:main", "serve a plant or a log, or write a log")
    each.add_argument("plant", nargs="?", metavar="PLANT")
    each.add_argument("--host", help="the address to serve at (127.0.0.1)")
    each.add_argument("--port", type=_port, help="5020, or with --site the site's; 0 for any")
    each.add_argument("--seed", type=_seed, default=0)
    each.add_argument("--speed", type=_positive, default=1.0, help="plant seconds a second")
    each.add_argument("--steps", type=_number(int, 1), help="end after so many steps")
    each.add_argument("--out", type=Path, metavar="LOG.csv", help="write a log, truth included")
    each.add_argument("--log", type=Path, help="serve this log in place of a plant")
    each.add_argument("--site", type=Path, metavar="SITE.toml", help="serve at its registers")
    each.add_argument("--write-site", type=Path, metavar="SITE.toml", help="a site for this plant")

    command("check", "tools.check:main", "check a site file and say what it would do", site=True)
    command("run", "tools.cli:_run", "run the agent until it is told to stop", site=True)
    each = command("status", "tools.status:main", "ask the agent on this machine how it is")
    each.add_argument(
        "site", type=Path, nargs="?", default="/etc/plantwatch/site.toml", metavar="SITE.toml"
    )
    each.add_argument("--json", action="store_true", help="the status message as it is")

    each = command("record", "tools.record:main", "poll the devices into a log", site=True)
    each.add_argument("--out", type=Path, required=True, metavar="LOG.csv")
    each.add_argument("--seconds", type=_positive, help="else until Ctrl-C")

    fit = command("fit", "", "make a site file from a log")
    families = fit.add_subparsers(title="families", metavar="FAMILY", required=True)
    each = families.add_parser("fusion", help="several sensors of one quantity")
    each.set_defaults(handler="tools.fit.fusion_command:main")
    each.add_argument("log", type=Path, metavar="LOG")
    each.add_argument("--sensors", type=_names, required=True, metavar="A,B,C")
    each.add_argument("--reference", metavar="TAG", help="lab results, taken as unbiased")
    each.add_argument("--sampled-at", metavar="TAG", help="when each lab sample was drawn")
    each.add_argument("--name", required=True, metavar="ASSET")
    each.add_argument("--out", type=Path, required=True, metavar="DIR")

    each = command("what-if", "tools.what_if:main", "what one more sensor would buy", site=True)
    each.add_argument("--asset", help="if the site has several")
    each.add_argument(
        "--variance", type=_number(float, 1e-300, 1e300), help="of a sensor you have in mind"
    )
    each.add_argument(
        "--bias-variance", type=_number(float, 0, 1e300), default=0.0, help="its drift a step"
    )
    each.add_argument("--delay", type=_number(float, 0), default=0.0, help="its delay in seconds")
    each.add_argument("--period", type=_positive, help="seconds between its results")
    each.add_argument("--lab-every", type=_positive, default=3600.0, help="seconds (3600)")

    each = command("replay", "tools.replay:main", "run a site's assets over a log", site=True)
    each.add_argument("log", type=Path, metavar="LOG")
    each.add_argument("--out", type=Path, required=True, metavar="ESTIMATES.csv")
    each.add_argument("--report", type=Path, metavar="PAGE.html")

    each = command("hil", "tools.hil_command:main", "prove a site against a simulated plant")
    each.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="a file, or PLANT/NAME")
    each.add_argument("--list", action="store_true", help="list the built-in scenarios")
    each.add_argument("--report", type=Path, metavar="DIR")
    each.add_argument("--bench", type=Path, metavar="BENCH.toml", help="the gateway is elsewhere")
    each.add_argument("--real-time", action="store_true", help="in place of lock-step")
    each.add_argument("--seed", type=_seed, help="in place of each scenario's own")

    each = command(
        "bundle", "tools.bundle:main", "pack an installer for a gateway with no internet"
    )
    each.add_argument("--arch", choices=("x86_64", "aarch64"), required=True)
    each.add_argument("--python", default="3.11", help="the gateway's version (3.11)")
    each.add_argument("--source", default=".", help="a checkout, a git URL or a wheel (.)")
    each.add_argument("--out", type=Path, default="dist", metavar="DIR")
    return parser


def _run(arguments: argparse.Namespace) -> int:
    import logging

    from edge_agent.agent import run

    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    logging.basicConfig(level=logging.INFO, format=f"{stamp}%(levelname)s %(message)s")
    run(arguments.site)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    # Our matrices are small: more BLAS threads only cost memory and time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = _parser().parse_args(argv)
    for each in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(each) != signal.SIG_IGN:
            signal.signal(each, signal.default_int_handler)  # so that they too clean up
    module, name = arguments.handler.split(":")
    try:
        status: int = getattr(importlib.import_module(module), name)(arguments)
        sys.stdout.flush()
        return status
    except InputError as error:
        problem = str(error)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in _LAB:
            raise
        problem = "this command needs the lab extra; in the checkout, run: pip install '.[lab]'"
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        problem = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except KeyboardInterrupt:
        print("plantwatch: interrupted", file=sys.stderr)
        return 130
    print(f"plantwatch: {problem}", file=sys.stderr)
    return 2
