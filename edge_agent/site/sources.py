"""Devices that are not Modbus: an OPC UA server, or a broker. A device's url says which it is."""

import re
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from msgspec import Meta

from edge_agent.site.devices import Device, Timeout
from edge_agent.site.login import Login
from edge_agent.site.mqtt import Broker
from edge_agent.site.tags import SourceTag, check_tags
from edge_agent.site.toml_file import Seconds, Table

Security = Literal["none", "sign", "encrypt"]
Policy = Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]

NODE_ID = re.compile(
    r"(?:ns=(?P<index>[0-9]{1,5});|nsu=(?P<uri>[^;]+);)?"
    r"(?P<name>i=[0-9]{1,10}|s=.+|g=[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}"
    r"|b=(?:[A-Za-z0-9+/]{4})*[A-Za-z0-9+/]{2}[A-Za-z0-9+/=]{2})"
)
_LEAST_MAX_AGE_S = 10.0  # leaves room for two clocks to differ


class _ReadOnlyTag(SourceTag, frozen=True, kw_only=True):
    def __post_init__(self) -> None:
        super().__post_init__()
        if self.writable:
            raise ValueError("only a Modbus tag can be writable")


class OpcUaTag(_ReadOnlyTag, frozen=True, kw_only=True):
    node: str
    index: Annotated[int, Meta(ge=0)] | None = None  # of an array

    def __post_init__(self) -> None:
        super().__post_init__()
        found = NODE_ID.fullmatch(self.node)
        number = found["name"][2:] if found and found["name"].startswith("i=") else 0
        if not found or int(found["index"] or 0) > 65535 or int(number) >= 2**32:
            raise ValueError(
                f"node {self.node!r:.60} is no node id; write it as ns=2;s=FT101, ns=3;i=1001 or "
                "nsu=URI;s=FT101. `plantwatch probe` lists them"
            )


class OpcUaDevice(Login, frozen=True, kw_only=True):
    tags: dict[str, OpcUaTag]
    period: Seconds = 1.0
    timeout: Timeout = 5.0
    max_backoff: Seconds = 10.0
    security: Security = "encrypt"
    policy: Policy = "Basic256Sha256"
    cert_file: str | None = None
    key_file: str | None = None
    server_cert_file: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            parts = urlsplit(self.url)
            sound = parts.scheme == "opc.tcp" and parts.hostname and parts.port != 0
        except ValueError:
            sound = False
        if not sound:
            raise ValueError("url must be opc.tcp://host:4840, with a path if the server has one")
        files = self.cert_file, self.key_file, self.server_cert_file
        if self.security == "none" and any(files):
            raise ValueError('certificates do nothing with security = "none"; leave one out')
        if self.security != "none" and not all(files):
            raise ValueError(
                "give cert_file and key_file, and pin the server with server_cert_file; or, on a "
                'network that you trust, say security = "none"'
            )
        check_tags(self.tags)

    def tag_period(self, name: str) -> float:
        """How often the tag can be expected to have a new value."""
        return max(self.period, self.tags[name].new_period or 0.0)

    def warnings(self) -> list[str]:
        if self.has_password and self.security == "none":
            return ['with security = "none", whoever poses as the server is given the password']
        return []


class MqttTag(_ReadOnlyTag, frozen=True, kw_only=True):
    topic: str
    field: str | None = None  # of a JSON message, with dots between the levels
    time_field: str | None = None
    where: dict[str, str | int | bool] = {}  # noqa: RUF012 - what other fields must hold
    quality_good: tuple[float | str, ...] = (1.0,)  # type: ignore[assignment]
    period: Seconds | None = None  # between messages, if longer than the device's
    max_age: Seconds | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < len(self.topic.encode()) <= 65535 or re.search("[+#\0]", self.topic):
            raise ValueError("topic must name one topic, so it cannot be empty or hold + or #")
        if "" in (self.field, self.time_field, *self.where):
            raise ValueError("a field cannot be empty; leave it out for a plain number")
        if self.time_field and not self.field:
            raise ValueError("time_field needs field, since a plain number has no time")
        if self.where and not self.field:
            raise ValueError("where needs field, since a plain number has no other fields")
        for path in filter(None, [self.time_field, *self.where]):
            if path.split(".").count("*") > str(self.field).split(".").count("*"):
                raise ValueError(f"{path!r:.60} has a * that field lacks; they are one element")


class MqttDevice(Broker, frozen=True, kw_only=True):
    tags: dict[str, MqttTag]
    period: Seconds = 1.0
    timeout: Timeout = 5.0
    max_backoff: Seconds = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_tags(self.tags)
        for name, tag in self.tags.items():
            if tag.new_counter and self.tags[tag.new_counter].topic != tag.topic:
                raise ValueError(f"tags.{name}.new_counter must be a field of the same topic")

    def tag_period(self, name: str) -> float:
        """How often the tag can be expected to have a new value."""
        tag = self.tags[name]
        return max(self.period, tag.period or 0.0, tag.new_period or 0.0)

    def max_age(self, name: str) -> float:
        return self.tags[name].max_age or max(3 * self.tag_period(name), _LEAST_MAX_AGE_S)

    def warnings(self) -> list[str]:
        if self.secure and not self.verify:
            return ["verify is off, so anyone on the way can pose as the broker"]
        if self.has_password and not self.secure:
            return ["the password travels in the clear; use mqtts://"]
        return []


AnyDevice = Device | OpcUaDevice | MqttDevice
_KINDS: dict[str, type[AnyDevice]] = {"opc.tcp": OpcUaDevice}
_KINDS |= dict.fromkeys(("mqtt", "mqtts", "ws", "wss"), MqttDevice)


def device_kind(url: str) -> type[AnyDevice]:
    return _KINDS.get(url.partition(":")[0].lower(), Device)


class DeviceTable(Table, frozen=True, kw_only=True):
    """Stands for `AnyDevice` while a site file is parsed."""

    @classmethod
    def choose(cls, keys: dict[str, Any]) -> type[Table]:
        return device_kind(str(keys.get("url"))).choose(keys)
