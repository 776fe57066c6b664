"""Keeps the record of deployments on the disk, and the events that tell of its changes.

What a package asks is stored before it is done, and is refused if it cannot be. The end of a trial
cannot be refused, so it takes effect at once, and writing it down is tried until that works.
"""

from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from edge_agent.deploy.record import Record
from edge_agent.deploy.store import DeploymentStore
from edge_agent.state import checkpoint, checkpoint_file
from edge_agent.state.checkpoint import CapturedState
from edge_agent.uplink.messages import Event

_LONGEST_DETAIL = 1000


def news(kind: str, detail: str, package_id: str | None, asset: str | None = None) -> Event:
    """An event about a package. It gets its time when it is taken from the registry."""
    return Event(time=0.0, kind=kind, asset=asset, detail=detail, command_id=package_id)


class Registry:
    def __init__(self, state_dir: Path) -> None:
        self.store = DeploymentStore(state_dir)
        self.unreadable = self._unwritable = ""  # problems
        self._news: list[Event] = []
        self._once_stored: list[Event] = []
        try:
            self.record = self.store.load()
        except ValueError as error:
            self.record = Record()
            self.unreadable = (
                f"the record of deployed assets cannot be read ({error}), so the site file's own "
                "are running; deploy again"
            )
        self._stored = self.record

    @property
    def problems(self) -> list[str]:
        return [problem for problem in (self.unreadable, self._unwritable) if problem]

    def commit(self, record: Record) -> None:
        """Raises OSError, and then nothing has changed."""
        self.store.save(record)
        self.record = self._stored = record
        self._news += self._once_stored
        self._once_stored, self._unwritable = [], ""
        self.sweep()

    def note(self, record: Record, *once_stored: Event) -> None:
        """For what holds even if it cannot be written now. The events wait until it has been."""
        self._once_stored += once_stored
        if record is not self.record and record != self.record:
            self.record = record
            self.retry()

    def retry(self) -> None:
        try:
            if self.record is not self._stored:
                self.commit(self.record)
        except OSError as error:
            self._unwritable = f"the record of deployed assets cannot be written ({error.strerror})"

    def sweep(self) -> None:
        self.store.sweep(self.record, self._stored)

    def put_state(self, name: str, state: CapturedState) -> str:
        """Returns its hash. Raises OSError."""
        return self.store.put(checkpoint_file.to_bytes(checkpoint.encode({name: state})))

    def get_state(self, name: str, digest: str) -> CapturedState | None:
        with suppress(ValueError, OSError):
            data = self.store.find(digest).read_bytes()
            return checkpoint.decode(checkpoint_file.from_bytes(data)).get(name)
        return None

    def tell(self, *events: Event) -> None:
        self._news += events

    def take_news(self, now: float) -> list[Event]:
        events, self._news = self._news, []
        return [replace(e, time=now, detail=e.detail[:_LONGEST_DETAIL]) for e in events]
