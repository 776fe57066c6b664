"""The command line: a table of commands, and the handling of errors.

A command's module is imported only when it is asked for, which keeps `run` small.
"""

import argparse
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from edge_agent import __version__
from edge_agent.common.errors import InputError, missing_extra
from tools.common.terminal import progress_wanted

# Each is a module of `tools.commands`, with an underscore for a space or a hyphen.
COMMANDS = {
    "demo": "watch six plants, their faults and the fleet page",
    "simulate": "serve a plant or a log, or write a log",
    "probe": "show registers in every type and byte order",
    "import-map": "turn a vendor's register list into tags",
    "convert": "turn historian exports into a tidy log",
    "inspect": "show what a log holds, and the fits that would suit it",
    "check": "check a site file and say what it would do",
    "run": "run the agent until it is told to stop",
    "status": "ask the agent on this machine how it is",
    "tell": "have the agent on this machine relearn, revert or take a lab result",
    "record": "poll the devices into a log",
    "history": "write the tags that the gateway has kept as a log",
    "fit soft": "a lab value, from inputs and late lab results",
    "fit fusion": "several sensors of one quantity",
    "fit switching": "a plant with inputs, outputs and regimes",
    "fit neural": "hidden states, from references or a rough model",
    "fit diagnosis": "what health looks like, and each fault",
    "fit dbn": "parameters of a network that a site file names",
    "what-if": "what one more sensor would buy",
    "replay": "run a site's assets over a log",
    "backtest": "score a site on a log, alone or against another",
    "suite": "write a first commissioning suite for hil, from a log",
    "hil": "prove a site against a simulated plant",
    "fleet": "store what gateways send, and show it",
    "users": "keep the fleet monitor's users and their passwords",
    "deploy": "send fitted assets to gateways over the broker",
    "bundle": "pack an installer for a gateway with no internet",
}
_FIT = "make a site file from a log"


class _Parser(argparse.ArgumentParser):
    """The parser of a `command` takes its flags from that command's module when first used."""

    def __init__(self, command: str | None = None, **settings: Any) -> None:
        super().__init__(**settings)
        self._command = command

    def load_flags(self) -> None:
        if name := self._command:
            self._command, file = None, name.replace(" ", "_").replace("-", "_")
            module = importlib.import_module(f"tools.commands.{file}")
            module.add_flags(self)
            self.set_defaults(main=module.main)

    def parse_known_args(self, *args: Any, **kwargs: Any) -> Any:
        self.load_flags()
        return super().parse_known_args(*args, **kwargs)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see '{self.prog} --help'\n")


def _described(about: str) -> dict[str, Any]:
    return {"help": about, "description": f"{about[0].upper()}{about[1:]}."}


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="plantwatch", description="Modbus in, estimates and alarms out over MQTT."
    )
    parser.add_argument("--version", action="version", version=f"plantwatch {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    fits = None
    for name, about in COMMANDS.items():
        if not name.startswith("fit "):
            commands.add_parser(name, command=name, **_described(about))
            continue
        if fits is None:
            fit = commands.add_parser("fit", **_described(_FIT))
            fits = fit.add_subparsers(title="families", metavar="FAMILY", required=True)
        fits.add_parser(name.removeprefix("fit "), command=name, **_described(about))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    # Our matrices are small: more BLAS threads only cost memory and time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a tag's name must not fail in any locale
        sys.stdout.reconfigure(errors="backslashreplace")
    for each in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(each) != signal.SIG_IGN:
            signal.signal(each, signal.default_int_handler)  # so that they too clean up
    progress_wanted.set(True)
    try:
        arguments = _parser().parse_args(argv)
        status: int = arguments.main(arguments)
        sys.stdout.flush()
        return status
    except InputError as error:
        problem = str(error)
    except ModuleNotFoundError as error:
        if not (needs := missing_extra(error)):
            raise
        problem = f"this command {needs}"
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
