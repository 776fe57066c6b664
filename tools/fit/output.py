"""The folder that a fit leaves: a site file that reads as if written by hand, and a report."""

import hashlib
from pathlib import Path
from typing import Any

from edge_agent.errors import InputError
from edge_agent.files import replacing
from edge_agent.site import FORMAT_VERSION
from tools.toml_text import toml_table

_HEADING = (
    "# Made by `plantwatch fit`, ready for `replay`. To run it, add [gateway], [mqtt], [devices]."
)


def rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def _first_line(body: bytes) -> bytes:
    """It carries a mark of the rest, by which a later fit tells that nobody has edited it."""
    return f"{_HEADING} ({hashlib.sha256(body).hexdigest()[:8]})".encode()


def check_folder(folder: Path) -> None:
    if (site := folder / "site.toml").exists():
        first, _, body = site.read_bytes().partition(b"\n")
        if first != _first_line(body):
            raise InputError(
                f"{site}: has been edited, and a fit would replace it; use another --out"
            )


def write_fit(folder: Path, name: str, asset: dict[str, Any], report: bytes) -> Path:
    tables = {key: value for key, value in asset.items() if isinstance(value, dict)}
    text = f"version = {FORMAT_VERSION}\n"
    text += toml_table(("assets", name), {k: v for k, v in asset.items() if k not in tables})
    text += "".join(toml_table(("assets", name, key), keys) for key, keys in tables.items())
    body = text.encode()
    for file, data in (("site.toml", _first_line(body) + b"\n" + body), ("report.html", report)):
        with replacing(folder / file) as scratch:
            scratch.write_bytes(data)
    return folder / "site.toml"
