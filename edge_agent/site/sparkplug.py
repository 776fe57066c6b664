"""The `[sparkplug]` table of the site file."""

import hashlib
import importlib
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from edge_agent.common.errors import missing_extra
from edge_agent.site.mqtt import Broker
from edge_agent.site.toml_file import DURATION


class Sparkplug(Broker, frozen=True, kw_only=True):
    """With no `url` it goes to the broker of `[mqtt]`, by all of that table's settings."""

    group: str
    url: str = ""
    primary_host: str | None = None
    period: Annotated[float, Meta(ge=0, le=86400), DURATION] = 0.0
    backlog_mib: Annotated[float, Meta(ge=0, le=1024)] = 4.0
    separator: str = "."  # in the names of metrics
    hear_birth: bool = True  # subscribe to our own birth, to learn whether the broker drops it

    def __post_init__(self) -> None:
        for key, name in (("group", self.group), ("primary_host", self.primary_host)):
            if name is not None and not _is_topic_level(name):
                raise ValueError(f"{key} must be 1 to 200 printable characters, and no / + or #")
        if not _is_topic_level(self.separator) or len(self.separator) > 3:
            raise ValueError('separator must be 1 to 3 characters such as "_", and no / + or #')
        if self.group == "STATE":
            raise ValueError("group cannot be STATE, which is where hosts say that they are online")
        if self.url:
            super().__post_init__()
            return
        Broker(url="mqtt://broker", client_id=self.client_id)
        for field in msgspec.structs.fields(Broker):
            if (
                field.name not in ("url", "client_id")
                and getattr(self, field.name) != field.default
            ):
                raise ValueError(f"{field.name} needs a url; without one, that of [mqtt] applies")

    def check(self, mqtt: Broker | None, folder: Path) -> None:
        """All that can be known without connecting. Raises ValueError."""
        try:
            importlib.import_module("google.protobuf")
        except ImportError:
            raise ValueError(missing_extra(ModuleNotFoundError(name="google"))) from None
        if self.url:
            self.credentials(folder)
        elif mqtt and self.client_id and self.client_id == mqtt.client_id:
            raise ValueError("client_id must differ from that of [mqtt], as both are connected")

    def broker(self, mqtt: Broker) -> Broker:
        return self if self.url else mqtt

    def own_id(self, mqtt: Broker, node: str) -> str:
        """Not that of our own messages' connection, which a broker would close for it."""
        if self.client_id:
            return self.client_id
        if mqtt.client_id and not self.url:
            return f"{mqtt.client_id}-spb"
        return f"plantwatch-{hashlib.sha256(f'{self.group}/{node}'.encode()).hexdigest()[:12]}"


def _is_topic_level(name: str) -> bool:
    return 0 < len(name) <= 200 and name.isprintable() and not {*name} & {*"/+#"}
