"""What has been deployed, kept in the state directory, since the site's folder is read-only.

Files are named by their SHA-256 and written first. One record names them, and replacing it is the
only step that changes anything: a kill at any moment leaves the old set or the new one.
"""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from edge_agent.common.files import replacing
from edge_agent.deploy.package import Keys

FORMAT_VERSION = 1


class Entry(msgspec.Struct, frozen=True):
    """One deployed asset."""

    package_id: str
    keys: Keys
    files: dict[str, str]  # the hash for each name in `keys`
    replaces: str  # the fingerprint of the site file's own model for it


class Generation(msgspec.Struct, frozen=True):
    assets: dict[str, Entry] = {}
    learned: dict[str, str] = {}  # the hash of an asset's checkpoint from when it was replaced


class OnTrial(msgspec.Struct, frozen=True):
    package_ids: tuple[str, ...]
    assets: tuple[str, ...]
    current: Generation  # this and the next are as they were before the trial
    previous: Generation | None
    running: bool = True  # found so at a start, the agent did not stop by choice


class Record(msgspec.Struct, frozen=True):
    version: int = FORMAT_VERSION
    current: Generation = msgspec.field(default_factory=Generation)
    previous: Generation | None = None
    trial: OnTrial | None = None
    seen: tuple[str, ...] = ()  # the ids of the latest packages that had the right key


class DeploymentStore:
    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir.resolve() / "deployed"
        self.path = self._folder / "record.json"

    def load(self) -> Record:
        """Raises ValueError."""
        try:
            record = msgspec.json.decode(self.path.read_bytes(), type=Record)
        except FileNotFoundError:
            return Record()
        except OSError as error:
            raise ValueError(error.strerror) from None
        except (ValueError, RecursionError):
            raise ValueError("it is corrupt") from None
        if record.version > FORMAT_VERSION:
            raise ValueError(f"it has format version {record.version}, from a later release")
        return record

    def save(self, record: Record) -> None:
        """Also removes the files that it does not name. Raises OSError."""
        with replacing(self.path) as scratch:
            scratch.write_bytes(msgspec.json.encode(record))
        needed = {self.path.name, *_hashes(record)}
        for path in self._folder.iterdir():
            if path.name not in needed:
                with suppress(OSError):
                    path.unlink()

    def put(self, data: bytes) -> str:
        """Returns its hash. Raises OSError."""
        with replacing(self._folder / (name := hashlib.sha256(data).hexdigest())) as scratch:
            scratch.write_bytes(data)
        return name

    def find(self, name: str) -> Path:
        """Raises ValueError unless the file is there, and whole."""
        with suppress(OSError), (path := self._folder / name).open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() == name:
                return path
        raise ValueError("a deployed file is lost or damaged")


def _hashes(record: Record) -> Iterator[str]:
    before = (record.trial.current, record.trial.previous) if record.trial else ()
    for generation in filter(None, (record.current, record.previous, *before)):
        yield from generation.learned.values()
        for entry in generation.assets.values():
            yield from entry.files.values()
