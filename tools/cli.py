"""The command line. A command's module is imported only when it runs, which keeps `run` small."""

import argparse
import csv
import importlib
import io
import math
import os
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from edge_agent import __version__
from edge_agent.errors import InputError

_IN_EXTRAS = (
    "scipy", "rich", "matplotlib", "jinja2", "tomli_w", "iotcore", "openpyxl", "charset_normalizer",
    "fastapi", "uvicorn", "sqlalchemy", "psycopg", "prometheus_client",
)  # fmt: skip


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
    """Parted by commas. A name that holds one goes in double quotes."""
    names = next(csv.reader([text], skipinitialspace=True), [])
    return [name.strip() for name in names if name.strip()]


_positive, _seed, _port = _number(float, 1e-6), _number(int, 0), _number(int, 0, 65535)


_TABLES = ("holding", "input", "coil", "discrete")


def _file_flags(command: argparse.ArgumentParser, title: str) -> Callable[..., object]:
    add = command.add_argument_group(
        title, "Needed only where the file leaves it open."
    ).add_argument
    add("--encoding", help="such as cp1250")
    add("--separator", help="one character, or tab or space")
    add("--sheet", help="of a workbook; else the first")
    return add


def _log_flags(command: argparse.ArgumentParser, positional: bool = True) -> None:
    if positional:
        command.add_argument("logs", type=Path, nargs="+", metavar="LOG", help="several are merged")
    add = _file_flags(command, "reading the log")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--transpose", action=argparse.BooleanOptionalAction, help="each row is a signal")
    add("--columns", type=_names, metavar="A,B,C", help="names for all the file's columns")
    add("--time-column", metavar="NAME", help="a name or a number from 1; DATE+TIME; or none")
    add("--time-unit", choices=("s", "ms", "us", "ns", "min", "h", "days", "serial"))
    add("--date-order", choices=("dmy", "mdy", "ymd"))
    add("--zone", help="of times that have none, such as Europe/Berlin or +01:00")
    add("--tag-column", metavar="NAME", help="of a long table")
    add("--value-column", metavar="NAME", help="of a long table")
    add("--good", type=_names, metavar="A,B", help="the values of a quality column that mean good")
    add("--missing", type=_names, metavar="A,B", help="numbers that mean none, as --missing=-1,0")
    add("--keep-sentinels", action="store_true", help="take -9999 and its like as numbers")
    add("--period", type=_positive, help="seconds between rows: resample, or stand in for a time")
    add(
        "--hold",
        type=_positive,
        help="seconds for which a value stands, if only changes are logged",
    )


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

    each = command(
        "demo", "tools.demo.command:main", "watch six plants, their faults and the fleet page"
    )
    each.add_argument("plants", nargs="*", metavar="PLANT")
    each.add_argument("--seconds", type=_positive, help="else 45, or on a terminal until Ctrl-C")
    each.add_argument("--port", type=_port, default=0, help="of the fleet page; else any")

    each = command("simulate", "tools.simulate:main", "serve a plant or a log, or write a log")
    each.add_argument("plant", nargs="?", metavar="PLANT")
    each.add_argument("--host", help="the address to serve at (127.0.0.1)")
    each.add_argument("--port", type=_port, help="5020, or with --site the site's; 0 for any")
    each.add_argument("--seed", type=_seed, default=0)
    each.add_argument("--speed", type=_positive, default=1.0, help="plant seconds a second")
    each.add_argument("--steps", type=_number(int, 1), help="end after so many steps")
    each.add_argument("--out", type=Path, metavar="LOG.csv", help="write a log, truth included")
    _log_flags(each, positional=False)
    each.add_argument("--log", type=Path, nargs="+", help="serve this log in place of a plant")
    each.add_argument("--site", type=Path, metavar="SITE.toml", help="serve at its registers")
    each.add_argument("--write-site", type=Path, metavar="SITE.toml", help="a site for this plant")

    each = command("probe", "tools.probe:main", "show registers in every type and byte order")
    each.add_argument("url", metavar="URL", help="as in a site file, such as tcp://host:502")
    each.add_argument("--address", type=_port, default=0, help="the first, zero-based (0)")
    each.add_argument("--count", type=_number(int, 1, 125), default=8, help="(8)")
    each.add_argument("--table", choices=_TABLES, default="holding")
    each.add_argument("--unit-id", type=_number(int, 0, 255), default=1)
    each.add_argument("--timeout", type=_number(float, 0.01, 60), default=1.0)
    each.add_argument("--near", type=_number(float, -1e30, 1e30), help="a value on the display")

    each = command("import-map", "tools.import_map:main", "turn a vendor's register list into tags")
    each.add_argument("file", type=Path, metavar="FILE", help="CSV or xlsx")
    each.add_argument("--out", type=Path, metavar="TAGS.toml", help="else standard output")
    each.add_argument("--url", default="tcp://127.0.0.1:502", help="of the device")
    each.add_argument("--unit-id", type=_number(int, 0, 255), default=1)
    each.add_argument("--period", type=_number(float, 0.001, 1e9), default=1.0, help="of its polls")
    each.add_argument("--device", default="plc", help="its name in the site file")
    each.add_argument("--match", metavar="TEXT", help="only the rows that hold this text")
    add = _file_flags(each, "reading the list")
    add("--base", choices=("0", "1", "modicon"), help="what the first register is called")
    add("--scale", choices=("multiply", "divide"), help="what the list's factor does")
    add("--table", choices=_TABLES, help="for rows that give none")
    add("--type", help="for rows that give none")
    add("--order", choices=("ABCD", "CDAB", "BADC", "DCBA"), help="of 32 and 64-bit values")
    add("--column", action="append", default=[], metavar="ROLE=HEADING", help="as address=Reg")

    each = command("convert", "tools.convert:main", "turn historian exports into a tidy log")
    _log_flags(each)
    each.add_argument("--out", type=Path, required=True, metavar="TIDY.csv")

    each = command(
        "check", "tools.check:main", "check a site file and say what it would do", site=True
    )
    each.add_argument("--live", action="store_true", help="also read each tag once")
    each.add_argument("--timing", action="store_true", help="say whether this machine keeps up")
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
    _log_flags(each)
    each.add_argument("--sensors", type=_names, required=True, metavar="A,B,C")
    each.add_argument("--reference", metavar="TAG", help="lab results, taken as unbiased")
    each.add_argument("--sampled-at", metavar="TAG", help="when each lab sample was drawn")
    each.add_argument("--name", required=True, metavar="ASSET")
    each.add_argument("--out", type=Path, required=True, metavar="DIR")

    each = families.add_parser("switching", help="a plant with inputs, outputs and regimes")
    each.set_defaults(handler="tools.fit.switching_command:main")
    _log_flags(each)
    each.add_argument("--inputs", type=_names, required=True, metavar="U,V")
    each.add_argument("--outputs", type=_names, required=True, metavar="Y,Z")
    each.add_argument("--modes", type=_number(int, 1, 20), help="how many; else it is chosen")
    each.add_argument("--labels", metavar="TAG", help="a column that numbers each row's regime")
    each.add_argument("--name", required=True, metavar="ASSET")
    each.add_argument("--out", type=Path, required=True, metavar="DIR")

    each = families.add_parser("neural", help="hidden states, from references or a rough model")
    each.set_defaults(handler="tools.fit.neural_command:main")
    _log_flags(each)
    each.add_argument("--inputs", type=_names, default=[], metavar="U,V")
    each.add_argument("--outputs", type=_names, default=[], metavar="Y,Z", help="sensors to test")
    each.add_argument("--states", type=_names, default=[], metavar="X,W", help="or STATE=COLUMN")
    each.add_argument(
        "--model", metavar="MODULE:NAME", help="a function that gives an AssumedModel"
    )
    each.add_argument("--rounds", type=_number(int, 2, 1000), default=30, help="of training (30)")
    each.add_argument("--seed", type=_seed, default=0)
    each.add_argument("--name", required=True, metavar="ASSET")
    each.add_argument("--out", type=Path, required=True, metavar="DIR")

    each = families.add_parser("diagnosis", help="what health looks like, and each fault")
    each.set_defaults(handler="tools.fit.diagnosis_command:main")
    _log_flags(each)
    each.add_argument("--signals", type=_names, default=[], metavar="A,B", help="else all")
    each.add_argument("--inputs", type=_names, default=[], metavar="U,V", help="and set points")
    each.add_argument("--fault", action="append", default=[], metavar="NAME[:SIZE]=LOG")
    each.add_argument("--site", type=Path, metavar="SITE.toml", help="diagnose its asset --name")
    each.add_argument("--name", required=True, metavar="ASSET")
    each.add_argument("--out", type=Path, required=True, metavar="DIR")

    each = families.add_parser("dbn", help="parameters of a network that a site file names")
    each.set_defaults(handler="tools.fit.dbn_command:main")
    _log_flags(each)
    each.add_argument("--site", type=Path, required=True, metavar="SITE.toml")
    each.add_argument("--parameters", type=_names, required=True, metavar="A,B")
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
    _log_flags(each)
    each.add_argument("--out", type=Path, required=True, metavar="ESTIMATES.csv")
    each.add_argument("--report", type=Path, metavar="PAGE.html")

    each = command("hil", "tools.hil_command:main", "prove a site against a simulated plant")
    each.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="a file, or PLANT/NAME")
    each.add_argument("--list", action="store_true", help="list the built-in scenarios")
    each.add_argument("--report", type=Path, metavar="DIR")
    each.add_argument("--bench", type=Path, metavar="BENCH.toml", help="the gateway is elsewhere")
    each.add_argument("--real-time", action="store_true", help="in place of lock-step")
    each.add_argument("--seed", type=_seed, help="in place of each scenario's own")

    each = command("fleet", "tools.fleet.command:main", "store what gateways send, and show it")
    each.add_argument("--mqtt", metavar="URL", help="the broker; without it, only the pages")
    each.add_argument(
        "--db", default="fleet.sqlite", metavar="URL", help="a file, or postgresql://"
    )
    each.add_argument("--port", type=_port, default=8080, help="(8080); 0 for any")
    each.add_argument("--host", default="127.0.0.1", help="any but loopback needs --users")
    each.add_argument("--users", type=Path, metavar="FILE", help="lines of NAME:PASSWORD")
    each.add_argument("--cert", metavar="FILE", help="serve HTTPS with this certificate")
    each.add_argument("--key", metavar="FILE", help="and this key")
    each.add_argument("--keep-days", type=_positive, default=90.0, help="of history (90)")
    each.add_argument("--webhook", metavar="URL", help="is sent each alarm and its end, as JSON")
    each.add_argument("--no-pages", action="store_true", help="only store")
    each.add_argument(
        "--share", metavar="NAME", help="this process's name among several that store"
    )
    add = each.add_argument_group(
        "the broker", "As the keys of [mqtt] in a site file."
    ).add_argument
    add("--mqtt-protocol", choices=("5", "3.1.1"), default="5")
    for key in ("username", "password-file", "password-env", "ca-file", "cert-file", "key-file"):
        add(f"--mqtt-{key}", metavar=key.rpartition("-")[2].upper())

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
    if isinstance(sys.stdout, io.TextIOWrapper):  # a tag's name must not fail in any locale
        sys.stdout.reconfigure(errors="backslashreplace")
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
        absent = (error.name or "").partition(".")[0]
        if absent not in _IN_EXTRAS:
            raise
        extra = "fleet" if module.startswith("tools.fleet") else "lab"
        problem = (
            f"this command needs the {extra} extra; in the checkout, run: pip install '.[{extra}]'"
        )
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
