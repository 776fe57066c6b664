"""`plantwatch bundle`: one archive with all that a gateway with no internet needs."""

import argparse
import hashlib
import platform
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

import edge_agent
from edge_agent.common.errors import InputError
from edge_agent.common.files import replacing
from edge_agent.deploy.site_files import SiteFiles, gather
from tools.common.terminal import printable

_DEPLOY = Path(edge_agent.__file__).parent / "deploy"
_ARCHITECTURES = ("x86_64", "aarch64")
_EXTRAS = ("opcua", "sparkplug")  # those that an agent can use
_PLATFORMS = ("manylinux2014", "manylinux_2_17", "manylinux_2_27", "manylinux_2_28")


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--site", type=Path, metavar="SITE.toml", help="carry it and its models")
    parser.add_argument("--with-secrets", action="store_true", help="and its keys and passwords")
    parser.add_argument("--arch", choices=_ARCHITECTURES, help="the gateway's (this machine's)")
    parser.add_argument("--python", default="3.11", help="the gateway's version (3.11)")
    parser.add_argument("--source", default=".", help="a checkout, a git URL or a wheel (.)")
    parser.add_argument(
        "--extra",
        action="append",
        choices=_EXTRAS,
        default=[],
        help="repeat it; --site adds those that the site needs",
    )
    parser.add_argument("--out", type=Path, default="dist", metavar="DIR")


def main(arguments: argparse.Namespace) -> int:
    if not re.fullmatch(r"3\.(1[1-9]|[2-9]\d)", arguments.python):
        raise InputError(f"--python: '{arguments.python}' should be like 3.11, and no older")
    local = Path(arguments.source)
    if not arguments.source.startswith("git+") and not (
        local.is_file() or (local / "edge_agent").is_dir()
    ):
        raise InputError(f"{local}: is not a plantwatch checkout or wheel; name one with --source")
    site = _site_files(arguments)
    arguments.extra = [*arguments.extra, *site.extras]
    if not arguments.arch:
        arguments.arch = "aarch64" if platform.machine() in ("aarch64", "arm64") else "x86_64"
        print(f"bundling for {arguments.arch}, as this machine is; --arch names another")
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, path in site.carried.items():
            (copy := folder / "site" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
        wheel = _gather_wheels(arguments, folder / "wheels")
        for name in ("install.sh", "plantwatch.service"):
            shutil.copy(_DEPLOY / name, folder)
        (folder / "REQUIREMENT").write_text(f"plantwatch{_bracketed(arguments.extra)}\n")
        version = wheel.name.split("-")[1]
        # Two builds of one version must not be taken for the same release.
        release = f"{version}-{hashlib.sha256(_sums(folder).encode()).hexdigest()[:8]}"
        (folder / "RELEASE").write_text(f"{release} {arguments.arch} {arguments.python}\n")
        (folder / "SHA256SUMS").write_text(_sums(folder))
        name = f"plantwatch-{version}-{arguments.arch}-py{arguments.python}"
        archive = arguments.out / f"{name}.tar.gz"
        with replacing(archive) as partial, tarfile.open(partial, "w:gz", compresslevel=1) as tar:
            if arguments.with_secrets:
                partial.chmod(0o600)
            tar.add(folder, name, filter=_owned_by_root)
    if site.carried:
        print(printable(f"it carries {', '.join(site.carried)}"))
    for note in site.notes:
        print(printable(f"note: {note}"))
    print(f"wrote {archive} ({archive.stat().st_size / 2**20:.0f} MiB). On the gateway:")
    print(f"  tar xzf {archive.name} && sudo {name}/install.sh")
    return 0


def _site_files(arguments: argparse.Namespace) -> SiteFiles:
    if path := arguments.site:
        path = path / "site.toml" if path.is_dir() else path
        return gather(path, with_secrets=arguments.with_secrets)
    if arguments.with_secrets:
        raise InputError("--with-secrets goes with --site")
    return SiteFiles({}, [], [])


def _gather_wheels(arguments: argparse.Namespace, wheels: Path) -> Path:
    """Ours, its dependencies for the gateway, and pip, which a gateway's Python often lacks."""
    source = arguments.source
    source = source if source.startswith("git+") else str(Path(source).resolve())
    _pip("building the wheel", "wheel", "--no-deps", "--wheel-dir", str(wheels), source)
    if (wheel := next(wheels.glob("plantwatch-*.whl"), None)) is None:
        raise InputError(f"{arguments.source}: is not plantwatch")
    target = [f"--platform={name}_{arguments.arch}" for name in _PLATFORMS]
    target += [f"--python-version={arguments.python}", "--only-binary=:all:"]
    if (pins := Path(source) / "constraints.txt").is_file():
        target.append(f"--constraint={pins}")
    wanted = f"{wheel}{_bracketed(arguments.extra)}"
    _pip("fetching its dependencies", "download", *target, f"--dest={wheels}", wanted, "pip")
    return wheel


def _bracketed(extras: list[str]) -> str:
    return f"[{','.join(sorted(set(extras)))}]" if extras else ""


def _pip(doing: str, *arguments: str) -> None:
    print(doing, flush=True)
    command = [sys.executable, "-m", "pip", "--disable-pip-version-check", *arguments]
    if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
        lines = done.stderr.strip().splitlines() or ["pip gave no reason"]
        raise InputError(f"{doing} failed: {next((e for e in lines if 'ERROR' in e), lines[-1])}")


def _sums(folder: Path) -> str:
    return "".join(
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.relative_to(folder)}\n"
        for path in sorted(folder.rglob("*"))
        if path.is_file()
    )


def _owned_by_root(entry: tarfile.TarInfo) -> tarfile.TarInfo:
    mode = 0o755 if entry.isdir() or entry.name.endswith(".sh") else 0o644
    if Path(entry.name).parts[1:2] == ("site",):  # it may hold secrets
        mode &= 0o700
    entry.mode, entry.uid, entry.gid, entry.uname, entry.gname = mode, 0, 0, "root", "root"
    return entry
