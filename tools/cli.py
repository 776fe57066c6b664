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
GROUPS = {
    "Try it": {
        "demo": "watch six plants, their faults and the fleet page",
        "examples": "write the files that the tutorials work on",
        "simulate": "serve a plant or a log, or write a log",
    },
    "From exports to a site file": {
        "convert": "turn historian exports into a tidy log",
        "inspect": "show what a log holds, and the fits that would suit it",
        "fit soft": "a lab value, from inputs and late lab results",
        "fit fusion": "several sensors of one quantity",
        "fit switching": "a plant with inputs, outputs and regimes",
        "fit neural": "hidden states, from true values or a rough model",
        "fit diagnosis": "what health looks like, and each fault",
        "fit dbn": "the constants and noises of your own equations",
        "import-map": "turn a vendor's register list into tags",
        "probe": "show registers in every type and byte order",
        "check": "check a site file and say what it would do",
    },
    "Judge a site": {
        "replay": "run a site's assets over a log",
        "backtest": "score a site on a log, alone or against another",
        "what-if": "what one more sensor would buy",
        "suite": "write a first commissioning suite for hil, from a log",
        "hil": "prove a site against a simulated plant",
    },
    "On the gateway": {
        "run": "run the agent until it is told to stop",
        "status": "ask the agent on this machine how it is",
        "tell": "have the agent on this machine relearn, revert or take a lab result",
        "record": "poll the devices into a log",
        "history": "write the tags that the gateway has kept as a log",
    },
    "Many gateways": {
        "bundle": "pack an installer for a gateway with no internet",
        "deploy": "send fitted assets to gateways over the broker",
        "fleet": "store what gateways send, and show it",
        "users": "keep the fleet monitor's users and their passwords",
    },
}
COMMANDS = {name: about for group in GROUPS.values() for name, about in group.items()}
_EXAMPLES = {
    "inspect": "export.csv --report export.html",
    "fit soft": "export.csv --inputs load,air --reference NOx --name nox --into site.toml \\\n"
    "      --lab lims.csv --sampled-at Sampled --reported-at Reported",
    "fit fusion": "export.csv --sensors TT1,TT2,TT3 --name outlet --out outlet",
    "fit switching": "export.csv --inputs valve --outputs level --name tank --out tank",
    "fit neural": "export.csv --inputs feed,steam --states purity --name column --out column",
    "fit diagnosis": "export.csv --signals flow,current --inputs speed --running 'speed>100' \\\n"
    "      --name pump --into site.toml",
    "fit dbn": "export.csv --site site.toml --name tank --parameters area --into site.toml",
    "import-map": "registers.csv --url tcp://192.0.2.7:502 --into site.toml",
    "replay": "site.toml export.csv --out estimates.csv --report replay.html",
    "backtest": "new/site.toml later.csv --against site.toml --events failures.csv --lead 3d",
}
_MOST_FLAGS_IN_USAGE = 12
_FIT = "make an asset from a log"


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
            if len(self._actions) > _MOST_FLAGS_IN_USAGE:
                self.usage = self._short_usage()

    def _short_usage(self) -> str:
        """Only what is required, which a list of every flag would hide."""
        groups = [group for group in self._mutually_exclusive_groups if group.required]
        either = [action for group in groups for action in group._group_actions]
        needed = [a for a in self._actions if a.required or not a.option_strings or a in either]
        formatter = self._get_formatter()
        formatter.add_usage(None, needed, groups)
        text = formatter.format_help().removeprefix("usage: ").rstrip()
        return f"{text.replace('%', '%%')} [options]"

    def parse_known_args(self, *args: Any, **kwargs: Any) -> Any:
        self.load_flags()
        return super().parse_known_args(*args, **kwargs)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see '{self.prog} --help'\n")


def _described(name: str, about: str) -> dict[str, Any]:
    text = f"{about[0].upper()}{about[1:]}."
    if name in _EXAMPLES:
        text += f"\n\nexample:\n  plantwatch {name} {_EXAMPLES[name]}"
    return {"description": text, "formatter_class": argparse.RawDescriptionHelpFormatter}


def _overview() -> str:
    width, lines = max(map(len, COMMANDS)), ["Modbus in, estimates and alarms out over MQTT."]
    for title, group in GROUPS.items():
        lines += ["", f"{title}:", *(f"  {name:{width}}  {about}" for name, about in group.items())]
    return "\n".join(lines)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="plantwatch",
        description=_overview(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"plantwatch {__version__}")
    about = "one of those above; each has its own --help"
    commands = parser.add_subparsers(metavar="COMMAND", required=True, help=about)
    fit = commands.add_parser("fit", **_described("fit", _FIT))
    fits = fit.add_subparsers(title="families", metavar="FAMILY", required=True)
    for name, about in COMMANDS.items():
        settings = {"command": name, **_described(name, about)}
        if name.startswith("fit "):
            fits.add_parser(name.removeprefix("fit "), help=about, **settings)
        else:
            commands.add_parser(name, **settings)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    # Our matrices are small: more BLAS threads only cost memory and time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a tag's name must not fail in any locale
        sys.stdout.reconfigure(errors="backslashreplace")
    for ending in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(ending) != signal.SIG_IGN:
            signal.signal(ending, signal.default_int_handler)  # so that they too clean up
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
