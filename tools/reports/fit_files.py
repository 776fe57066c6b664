"""A fit as files: a site file, the model's files and a report."""

import hashlib
from pathlib import Path
from typing import Any

from edge_agent.common.errors import InputError
from edge_agent.common.files import write_atomically
from edge_agent.site.file import FORMAT_VERSION
from tools.common.toml_text import toml_table
from tools.data.model import Model
from tools.fit.result import Fit
from tools.reports.site_file import SiteFile, asset_keys
from tools.reports.toml_edit import table_text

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
                f"{site}: has been edited, and a fit would replace it; use --into {site}, which "
                "keeps your edits, or another --out"
            )
    for name, code in model.code().items() if model else ():
        if model and (there := folder / name).exists() and there.read_bytes() != code:
            raise InputError(
                f"{there}: differs from {model.code_dir / name}, which would replace it"
            )


class Destination:
    """Where a fit is saved: a folder of its own, or `into` the user's site file.

    Make it before the fit, so that what is wrong with the place is told before the work.
    """

    def __init__(self, out: Path | None, into: Path | None, base: Model | None = None) -> None:
        if (out is None) == (into is None):
            raise InputError("give --out DIR or --into SITE.toml, and not both")
        self._out, self._into = out, into
        self.warnings: list[str] = []
        if out:
            check_folder(out, base)
        self._before = SiteFile(into) if into else None

    def defaults_for(self, name: str, given: dict[str, Any]) -> dict[str, Any]:
        """`given` options, and for those left open, what the asset that is replaced has."""
        return given | (self._before.defaults_for(name, given) if self._before else {})

    def save(self, fit: Fit) -> list[Path]:
        """Returns what it wrote, the site file first."""
        from tools.reports.fit_page import fit_html  # which alone needs matplotlib

        report = {"report.html": fit_html(fit)}
        if self._out:
            return save_model(fit.model, self._out, report, self.warnings)
        assert self._into
        site = SiteFile(self._into)  # afresh, as it may have been edited during a long fit
        site.put_model(fit.model, report)
        self.warnings += site.warnings
        return site.save()


def save_fit(fit: Fit, folder: Path) -> list[Path]:
    return Destination(folder, None).save(fit)


def save_model(
    model: Model,
    folder: Path,
    more: dict[str, bytes] | None = None,
    warnings: list[str] | None = None,
) -> list[Path]:
    """An earlier fit in the folder stays, unless it has the same name."""
    check_folder(folder, model)
    warnings = [] if warnings is None else warnings
    if (folder / "site.toml").exists():
        site = SiteFile(folder / "site.toml")
        if others := [name for name in site.keys.get("assets", {}) if name != model.name]:
            warnings.append(f"{site.path} keeps {', '.join(others)}, of an earlier fit, too")
            site.put_model(model, more or {})
            warnings += site.warnings
            body = site.text.partition("\n")[2]
            site.text = f"{_first_line(body.encode()).decode()}\n{body}"
            return site.save()
        if (old := site.site.assets.get(model.name)) and old.estimator != model.asset.estimator:
            warnings.append(f"'{model.name}' was a {old.estimator} asset, which is replaced")
        elif old and old.diagnosis and not model.asset.diagnosis:
            warnings.append(f"'{model.name}' had a diagnosis, which is dropped; fit it again")
    computed = toml_table(("computed",), dict(model.computed)) if model.computed else ""
    text = f"version = {FORMAT_VERSION}\n{computed}{asset_text(model)}".encode()
    files = {"site.toml": _first_line(text) + b"\n" + text, **model.files, **model.code()}
    files |= more or {}
    for name in reversed(files):  # the site file last, so that it never names a file that is absent
        write_atomically(folder / name, files[name])
    return [folder / name for name in files]


def asset_text(model: Model) -> str:
    return table_text(("assets", model.name), asset_keys(model.asset))


def _first_line(body: bytes) -> bytes:
    """It carries a mark of the rest, by which a later fit tells that nobody has edited it."""
    return f"{_HEADING} ({hashlib.sha256(body).hexdigest()[:8]})".encode()
