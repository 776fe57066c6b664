"""One poll of an OPC UA server: every node read at once, with its status code as its quality.

Nodes are read, not subscribed to. A value that does not change sends no notification and keeps its
old timestamp, so only a read tells a steady plant from a dead link.
"""

from collections.abc import Iterator
from pathlib import Path

from edge_agent.field.novelty import Novelty
from edge_agent.field.opcua.session import MOST_IN_A_READ, Session, SessionError, Value
from edge_agent.field.source import Health, Reading, Readings, scaled
from edge_agent.site.sources import OpcUaDevice, OpcUaTag

_REFUSALS = (
    "BadNodeIdUnknown", "BadNodeIdInvalid", "BadAttributeIdInvalid", "BadNotReadable",
    "BadUserAccessDenied",
)  # fmt: skip
_FEWEST_IN_A_READ = 10


class OpcUaSource:
    def __init__(self, config: OpcUaDevice, folder: Path, resumed: bool = False) -> None:
        self.health = Health()
        self._config, self._folder = config, folder
        self._nodes = list(dict.fromkeys(tag.node for tag in config.tags.values()))
        self._novelty = Novelty(config.tags, config.period, resumed)
        self._session: Session | None = None
        self._most, self._has_read = MOST_IN_A_READ, False

    def expects_silence(self) -> bool:
        return False  # it has a line to itself

    def close(self) -> None:
        session, self._session = self._session, None
        if session:
            session.close()

    def poll(self, time: float) -> Iterator[Readings]:
        tags = self._config.tags
        try:
            values = dict(zip(self._nodes, self._read(), strict=True))
        except SessionError as error:
            self.close()
            self.health.note(str(error))
            self.health.polled(answered=False, succeeded=False)
            found = dict.fromkeys(tags, Reading("no_reply"))
        else:
            found, lost = {}, []
            for name, tag in tags.items():
                found[name], trouble = _reading(tag, values[tag.node])
                if trouble:
                    lost.append(name)
                    self.health.note(f"{tag.node} {trouble}")
            self.health.polled(answered=True, succeeded=len(lost) < len(tags), lost=lost)
        yield {name: self._novelty.qualify(name, found, time) for name in tags}

    def _read(self) -> list[Value]:
        if self._session is None:
            self._session = Session(self._config, self._folder, self._most)
            self._session.connect()
        try:
            values = self._session.read(self._nodes)
        except SessionError:
            if not self._has_read:  # some servers state no limit, and hang up on a large request
                self._most = max(min(self._most, len(self._nodes)) // 2, _FEWEST_IN_A_READ)
            raise
        self._has_read = True
        return values


def _reading(tag: OpcUaTag, value: Value) -> tuple[Reading, str]:
    """And what is wrong, in words."""
    status, data = value
    if not status.startswith("Good"):
        bad = "refused" if status in _REFUSALS else "bad"
        return Reading("uncertain" if status.startswith("Uncertain") else bad), f"is {status}"
    if tag.index is not None and data is not None:
        if not isinstance(data, list) or tag.index >= len(data):
            return Reading("bad_reply"), f"has no element {tag.index}"
        data = data[tag.index]
    if data is None or isinstance(data, int | float):
        return scaled(tag, None if data is None else float(data)), ""
    kind = "an array; give index" if isinstance(data, list) else "not a number"
    return Reading("bad_reply"), f"is {kind}"
