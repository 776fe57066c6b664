"""What every fit does alike: checks of its arguments, its verdict, and the folder it leaves."""

import argparse
import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec

from edge_agent.common.errors import InputError
from edge_agent.common.files import replacing
from edge_agent.common.tidy_log import Log
from edge_agent.site.families import AssetConfig
from edge_agent.site.file import FORMAT_VERSION, check_name
from edge_agent.site.running import RunningConfig
from hil.reports import drawing
from tools.common.terminal import printable
from tools.common.toml_text import keys_of, toml_table
from tools.data.grid import MOST_STEPS as MOST_STEPS
from tools.data.grid import gridded as gridded
from tools.fit.moments import rounded as rounded
from tools.fit.stops import add_running_flags, running_of, stops_hint, while_running
from tools.flags.logs import add_log_flags, load_log
from tools.replay.course import course_of
from tools.replay.page import sections

Plots = Sequence[tuple[str, str]]
Tables = Sequence[tuple[str, str, Sequence[str], Any]]

_MOST_ROWS_SHOWN = 3000
_HEADING = (
    "# Made by `plantwatch fit`, ready for `replay`. To run it, add [gateway], [mqtt], [devices]."
)


def add_fit_flags(parser: argparse.ArgumentParser) -> None:
    """Those that every fit takes."""
    add_log_flags(parser)
    parser.add_argument("--name", required=True, metavar="ASSET")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    add_running_flags(parser)


def fit_log(
    arguments: argparse.Namespace,
    tags: Sequence[str],
    paths: Sequence[Path] = (),
    running: RunningConfig | None = None,
) -> Log:
    """The fit's log, or another in `paths`, less the rows at which the plant is at rest.

    `running` is that of the asset being fitted, if it has one. The flags go before it.
    """
    running = running_of(arguments) or running
    log = load_log(paths or arguments.logs, arguments, [*tags, *([running.tag] if running else [])])
    if not running:
        if not paths and (hint := stops_hint(log, tags)):
            print(printable(f"warning: {hint}"))
        return log
    kept = while_running(log, running)
    left_out = len(log.time) - len(kept.time)
    print(
        printable(f"{log.source}: {left_out:,} of {len(log.time):,} rows are left out as at rest")
    )
    return kept


def check_request(name: str, tags: list[str], folder: Path) -> None:
    try:
        check_name(name, in_topic=True)
    except ValueError as error:
        raise InputError(f"--name: {error}") from None
    if twice := [tag for tag in tags if tags.count(tag) > 1]:
        raise InputError(f"fit: '{twice[0]}' is named twice")
    _check_folder(folder)


def _first_line(body: bytes) -> bytes:
    """It carries a mark of the rest, by which a later fit tells that nobody has edited it."""
    return f"{_HEADING} ({hashlib.sha256(body).hexdigest()[:8]})".encode()


def _check_folder(folder: Path) -> None:
    if (site := folder / "site.toml").exists():
        first, _, body = site.read_bytes().partition(b"\n")
        if first != _first_line(body):
            raise InputError(
                f"{site}: has been edited, and a fit would replace it; use another --out"
            )


def write_fit(folder: Path, name: str, asset: dict[str, Any], files: dict[str, bytes]) -> Path:
    asset["sensors"] = {tag: own for tag, own in asset.get("sensors", {}).items() if own}
    tables = {key: value for key, value in asset.items() if isinstance(value, dict)}
    text = f"version = {FORMAT_VERSION}\n"
    text += toml_table(("assets", name), {k: v for k, v in asset.items() if k not in tables})
    text += "".join(toml_table(("assets", name, k), keys) for k, keys in tables.items() if keys)
    body = text.encode()
    for file, data in (files | {"site.toml": _first_line(body) + b"\n" + body}).items():
        with replacing(folder / file) as scratch:
            scratch.write_bytes(data)
    return folder / "site.toml"


def own_module(spec: str, folder: Path, out: Path) -> dict[str, bytes]:
    """The user's file of this "module:name", if it lies in `folder`, to go beside the site file."""
    if not (own := folder / f"{spec.partition(':')[0]}.py").is_file():
        return {}
    if (there := out / own.name).exists() and there.read_bytes() != own.read_bytes():
        raise InputError(f"{there}: differs from {own}, which would replace it")
    return {own.name: own.read_bytes()}


@contextmanager
def folder_of(files: dict[str, bytes]) -> Iterator[Path]:
    with TemporaryDirectory() as scratch:
        for name, data in files.items():
            (Path(scratch) / name).write_bytes(data)
        yield Path(scratch)


def write_report(
    arguments: argparse.Namespace,
    recent: Log,
    asset: AssetConfig,
    files: dict[str, bytes],
    verdict: str,
    warnings: list[str],
    plots: Plots,
    tables: Tables,
) -> Path:
    """Write the site, `files`, and a report that ends with a replay of `recent`."""
    with folder_of(files) as folder:
        always_running = msgspec.structs.replace(asset, running=None)  # as `recent` is
        course = course_of(always_running, recent, arguments.name, folder)
    asset = msgspec.structs.replace(asset, running=running_of(arguments) or asset.running)
    report = drawing.render(
        "tools",
        "fit/fit.html",
        title=f"Fit of {arguments.name} to {recent.source}",
        verdict=verdict,
        warnings=warnings,
        plots=plots,
        tables=tables,
        sections=sections([course], recent),
    )
    return write_fit(arguments.out, arguments.name, keys_of(asset), files | {"report.html": report})


def publish(
    arguments: argparse.Namespace,
    log: Log,
    asset: AssetConfig,
    files: dict[str, bytes],
    verdict: str,
    warnings: list[str],
    plots: Plots,
    tables: Tables,
) -> None:
    """Write the fit with a replay of the log's last rows, and say what came of it."""
    recent = log.part(slice(-_MOST_ROWS_SHOWN, None))
    site = write_report(arguments, recent, asset, files, verdict, warnings, plots, tables)
    for warning in warnings:
        print(printable(f"warning: {warning}"))
    print(f"wrote {', '.join([str(site), *files])} and report.html")
    print(*map(printable, verdict.split("\n")), sep="\n")
