"""An emulated arm64 Debian, made from the host's own apt sources with no change to the host.

Packages are downloaded and unpacked, never installed, so none of their scripts run.
"""

import compileall
import os
import shutil
import subprocess
from pathlib import Path

from tests.support.system import program

_GUEST = (
    "linux-image-cloud-arm64", "systemd", "python3", "mosquitto", "mosquitto-clients",
    "base-files", "base-passwd", "dash", "coreutils", "util-linux", "mount", "passwd", "login",
    "libc-bin", "procps", "tar", "gzip", "grep", "sed", "findutils", "diffutils", "libstdc++6",
)  # fmt: skip
_UNIT = """
[Unit]
Description=The trial
SuccessAction=poweroff-force
FailureAction=poweroff-force

[Service]
Type=oneshot
ExecStart=/usr/bin/python3 -u /trial/guest.py
WorkingDirectory=/trial
StandardOutput=tty
StandardError=tty
TTYPath=/dev/console
"""


def _run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert not done.returncode, f"{command[0]} failed:\n{done.stdout}{done.stderr}"


def _unpack(packages, folder, architecture=None):
    """With all that they need; for the host, only what it lacks. Kept for the next time."""
    root, archives = folder / "root", folder / "cache/archives"
    if (done := folder / "unpacked").exists() and done.read_text() == str(packages):
        return root
    shutil.rmtree(root, ignore_errors=True)
    for each in (archives / "partial", folder / "state/lists/partial", root):
        each.mkdir(parents=True, exist_ok=True)
    settings = {
        "Dir::State": folder / "state",
        "Dir::State::status": os.devnull if architecture else "/var/lib/dpkg/status",
        "Dir::Cache": folder / "cache",
        "Debug::NoLocking": 1,
    }
    if architecture:
        settings |= {"APT::Architecture": architecture, "APT::Architectures": architecture}
    apt = [program("apt-get"), "-qq", *(f"-o{key}={value}" for key, value in settings.items())]
    # The host's hooks would tidy the host's own cache.
    hooks = (
        "APT::Update::Pre-Invoke",
        "APT::Update::Post-Invoke",
        "APT::Update::Post-Invoke-Success",
    )
    (folder / "apt.conf").write_text("".join(f"#clear {each};\n" for each in hooks))
    apt += ["-c", folder / "apt.conf"]
    _run(*apt, "update")
    _run(*apt, "install", "--download-only", "--no-install-recommends", *packages)
    for name in ("bin", "sbin", "lib"):  # as Debian has them
        (root / "usr" / name).mkdir(parents=True)
        (root / name).symlink_to(f"usr/{name}")
    for package in sorted(archives.glob("*.deb")):
        unwanted = "--exclude=*/lib/modules --exclude=./usr/share/doc --exclude=./usr/share/locale"
        untar = f'dpkg --fsys-tarfile "$0" | tar -x --keep-directory-symlink {unwanted} -C "$1"'
        _run("bash", "-o", "pipefail", "-c", untar, package, root)
    done.write_text(str(packages))
    return root


def _emulator(folder):
    """The command, and its environment."""
    if found := shutil.which("qemu-system-aarch64"):
        return [found], dict(os.environ)
    root = _unpack(("qemu-system-arm",), folder / "host")
    libraries = ":".join(map(str, root.glob("usr/lib/*-linux-gnu")))
    command = [root / "usr/bin/qemu-system-aarch64", "-L", root / "usr/share/qemu"]
    return command, os.environ | {"LD_LIBRARY_PATH": libraries}


def guest_root(folder):
    """With the little that the packages' scripts would have done."""
    root = _unpack(_GUEST, folder / "guest", "arm64")
    for name in ("passwd", "group"):
        shutil.copy(root / f"usr/share/base-passwd/{name}.master", root / "etc" / name)
    compileall.compile_dir(root / "usr/lib/python3.11", quiet=2)
    (root / "etc/machine-id").write_text(f"{1:032x}\n")
    (root / "etc/pam.d/common-session").write_text("session required pam_unix.so\n")
    for name in ("auth", "account", "password"):
        (root / f"etc/pam.d/common-{name}").write_text(f"{name} required pam_unix.so\n")
    (root / "etc/systemd/system/trial.service").write_text(_UNIT)
    return root


def boot(folder, trial):
    """Boot with `trial` as /trial and run its guest.py. Returns what that left in /trial/out."""
    root, disk = guest_root(folder), folder / "disk.img"
    for stale in (root / "trial", folder / "out"):
        shutil.rmtree(stale, ignore_errors=True)
    shutil.copytree(trial, root / "trial")
    disk.unlink(missing_ok=True)
    _run(program("mke2fs"), "-q", "-t", "ext4", "-d", root, disk, "3G")
    command, environment = _emulator(folder)
    kernel = (
        "root=/dev/nvme0n1 rootwait rw quiet panic=-1 console=ttyAMA0 init=/lib/systemd/systemd"
    )
    command += [
        *("-M", "virt", "-cpu", "cortex-a72", "-m", "1024", "-nic", "none", "-no-reboot"),
        # The guest's clock counts its instructions, so that a busy host trips none of its timeouts.
        *("-icount", "shift=0", "-display", "none", "-monitor", "none"),
        *("-serial", f"file:{folder / 'console.txt'}"),
        *("-drive", f"file={disk},format=raw,if=none,id=disk,cache=unsafe"),
        *("-device", "nvme,drive=disk,serial=1"),
        *("-kernel", max(Path(root, "boot").glob("vmlinuz-*"))),
        *("-append", f"{kernel} systemd.unit=trial.service"),
    ]
    _run(*command, env=environment, timeout=7200)
    _run(program("debugfs"), "-R", f"rdump /trial/out {folder}", disk)
    assert (folder / "out").exists(), (folder / "console.txt").read_text(errors="replace")
    return folder / "out"
