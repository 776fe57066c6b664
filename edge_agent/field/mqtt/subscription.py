"""A connection to a broker that only listens. Its session is clean, so no backlog waits for it."""

import queue
import secrets
from collections.abc import Callable, Iterable
from pathlib import Path

from edge_agent.broker import (
    Acknowledged,
    Closed,
    Connection,
    Happening,
    Received,
    UplinkError,
)
from edge_agent.field.mqtt.payload import MOST_BYTES
from edge_agent.site.sources import MqttDevice


class Subscription:
    """Raises ConnectionError if it cannot be made. `hear` is called on the network thread."""

    def __init__(
        self,
        device: MqttDevice,
        folder: Path,
        topics: Iterable[str],
        hear: Callable[[Received], None],
    ) -> None:
        self.ended = ""  # why
        self.refused: dict[str, str] = {}  # why, by topic
        self._device, self._hear = device, hear
        self._answers: queue.SimpleQueue[Happening] = queue.SimpleQueue()
        # Not the gateway's id: `record` or `check` beside the agent would take its session over.
        name = device.client_id or f"plantwatch{secrets.token_hex(6)}"
        try:
            self._connection = Connection(
                device, folder, name, self._tell, most_bytes=4 * MOST_BYTES
            )
        except UplinkError as error:
            raise ConnectionError(str(error)) from None
        try:
            self._answer()
            waiting = {self._connection.subscribe(topic): topic for topic in topics}
            while waiting:
                if isinstance(answer := self._answer(), Acknowledged):
                    topic = waiting.pop(answer.number, "")
                    self.refused |= {topic: answer.refusal} if answer.refusal else {}
            if self.ended:
                raise ConnectionError(self.ended)
        except ConnectionError:
            self.close()
            raise

    def close(self) -> None:
        self._connection.close(politely=not self.ended)

    def _tell(self, happening: Happening) -> None:
        if isinstance(happening, Received):
            return self._hear(happening)
        if isinstance(happening, Closed):
            self.ended = self.ended or happening.reason
        return self._answers.put(happening)

    def _answer(self) -> Happening:
        try:
            answer = self._answers.get(timeout=self._device.timeout)
        except queue.Empty:
            self.ended = f"{self._device.url}: no reply in {self._device.timeout:g} s"
        if self.ended:
            raise ConnectionError(self.ended)
        return answer
