"""A fit as the folder that `--out` names: a site file, the model's files and a report."""

import hashlib
from pathlib import Path

from edge_agent.common.errors import InputError
from edge_agent.common.files import replacing
from edge_agent.site.file import FORMAT_VERSION
from tools.common.toml_text import keys_of, toml_table
from tools.data.model import Model
from tools.fit.result import Fit

_HEADING = (
    "# Made by `plantwatch fit`, ready for `replay`. To run it, add [gateway], [mqtt], [devices]."
)


def check_folder(folder: Path, model: Model | None = None) -> None:
    """Refuse to replace a site file that somebody has edited, or a module that differs."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; --out names a folder")
    if (site := folder / "site.toml").exists():
        first, _, body = site.read_bytes().partition(b"\n")
        if first != _first_line(body):
            raise InputError(
                f"{site}: has been edited, and a fit would replace it; use another --out"
            )
    for name, code in model.code().items() if model else ():
        if model and (there := folder / name).exists() and there.read_bytes() != code:
            raise InputError(
                f"{there}: differs from {model.code_dir / name}, which would replace it"
            )


def save_fit(fit: Fit, folder: Path) -> list[Path]:
    """Returns what it wrote, the site file first."""
    from tools.reports.fit_page import fit_html  # which alone needs matplotlib

    return save_model(fit.model, folder, {"report.html": fit_html(fit)})


def save_model(model: Model, folder: Path, more: dict[str, bytes] | None = None) -> list[Path]:
    check_folder(folder, model)
    computed = toml_table(("computed",), dict(model.computed)) if model.computed else ""
    body = f"version = {FORMAT_VERSION}\n{computed}{asset_text(model)}".encode()
    files = {"site.toml": _first_line(body) + b"\n" + body, **model.files, **model.code()}
    files |= more or {}
    for name in reversed(files):  # the site file last, so that it never names a file that is absent
        with replacing(folder / name) as scratch:
            scratch.write_bytes(files[name])
    return [folder / name for name in files]


def asset_text(model: Model) -> str:
    """The asset's tables, with no key that is at its default."""
    keys, place = keys_of(model.asset), ("assets", model.name)
    if "sensors" in keys:
        keys["sensors"] = {tag: own for tag, own in keys["sensors"].items() if own}
    tables = {key: own for key, own in keys.items() if isinstance(own, dict)}
    text = toml_table(place, {key: own for key, own in keys.items() if key not in tables})
    return text + "".join(toml_table((*place, key), own) for key, own in tables.items() if own)


def _first_line(body: bytes) -> bytes:
    """It carries a mark of the rest, by which a later fit tells that nobody has edited it."""
    return f"{_HEADING} ({hashlib.sha256(body).hexdigest()[:8]})".encode()
