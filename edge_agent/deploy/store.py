"""What has been deployed, kept in the state directory, since the site's folder is read-only.

Files are named by their SHA-256 and written first. One record names them, and replacing it is the
only step that changes anything: a kill at any moment leaves the old set or the new one.

An empty marker file stands for each trial that is under way, so one that is found at a start shows
that the agent died in it. Removing a marker needs no room on the disk.
"""

import hashlib
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import msgspec

from edge_agent.common.files import sync, write_atomically
from edge_agent.deploy.record import FORMAT_VERSION, Record

_MARKER = "trial-"


class _Versioned(msgspec.Struct):
    version: int = 1


class DeploymentStore:
    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir.resolve() / "deployed"
        self._path = self._folder / "record.json"
        self._markers = {path.name for path in self._folder.glob(f"{_MARKER}*")}

    def load(self) -> Record:
        """Raises ValueError."""
        try:
            data = self._path.read_bytes()
            version = msgspec.json.decode(data, type=_Versioned).version
            if version == FORMAT_VERSION:
                return msgspec.json.decode(data, type=Record)
            if version < FORMAT_VERSION:
                from edge_agent.deploy.record_v1 import migrate

                record, interrupted = migrate(data)
                self._markers |= set(map(_marker, interrupted))
                return record
        except FileNotFoundError:
            return Record()
        except OSError as error:
            raise ValueError(error.strerror) from None
        except (ValueError, RecursionError):
            raise ValueError("it is corrupt") from None
        raise ValueError(f"it has format version {version}, from a later release")

    def save(self, record: Record) -> None:
        """Raises OSError."""
        write_atomically(self._path, msgspec.json.encode(record))

    def sweep(self, *records: Record) -> None:
        """Remove the files that none of these records names."""
        needed = {self._path.name, *self._markers}
        needed.update(name for record in records for name in record.hashes())
        with suppress(OSError):
            for path in self._folder.iterdir():
                if path.name not in needed:
                    path.unlink()

    def put(self, data: bytes) -> str:
        """Returns its hash. Raises OSError."""
        write_atomically(self._folder / (name := hashlib.sha256(data).hexdigest()), data)
        return name

    def find(self, name: str) -> Path:
        """Raises ValueError unless the file is there, and whole."""
        with suppress(OSError), (path := self._folder / name).open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() == name:
                return path
        raise ValueError("a deployed file is lost or damaged")

    def is_marked(self, trial: str) -> bool:
        return _marker(trial) in self._markers

    def mark(self, trials: Collection[str]) -> None:
        """Leave markers for these trials and no others. One that fails is tried next time."""
        if (wanted := set(map(_marker, trials))) == self._markers:
            return
        with suppress(OSError):
            for name in self._markers - wanted:
                (self._folder / name).unlink(missing_ok=True)
                self._markers.remove(name)
            for name in wanted - self._markers:
                (self._folder / name).touch()
                self._markers.add(name)
            sync(self._folder)


def _marker(trial: str) -> str:
    return _MARKER + hashlib.sha256(trial.encode()).hexdigest()[:16]
