"""The `[mqtt]` table of the site file, and the secrets and certificates that it points to."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Meta

from edge_agent.site.login import Login
from edge_agent.site.toml_file import DURATION, Seconds

Encoding = Literal["msgpack", "json"]
_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


@dataclass(frozen=True, slots=True)
class Credentials:
    tls: ssl.SSLContext | None
    username: str | None
    password: str | None = field(repr=False)


class Broker(Login, frozen=True, kw_only=True):
    """How to reach a broker."""

    protocol: Literal["5", "3.1.1"] = "5"
    keepalive: Annotated[int, Meta(ge=2, le=65535), DURATION] = 60
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    verify: bool = True
    alpn: str | None = None
    client_id: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            parts = urlsplit(self.url)
            plain = parts.port != 0 and not parts.query and not parts.fragment
        except ValueError:
            raise ValueError("url has a bad host or port") from None
        path = self.websocket_path
        plain &= _is_word(path) if path else not parts.path.strip("/")
        if parts.scheme not in _PORTS or not parts.hostname or not plain:
            raise ValueError(
                "url must be mqtt://host:port or mqtts://host:port, or for websockets "
                "ws://host:port/path or wss://host:port/path"
            )
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if not self.secure and (self.ca_file or self.cert_file):
            raise ValueError("certificates need a url that starts with mqtts:// or wss://")
        if self.alpn is not None and not self.secure:
            raise ValueError("alpn needs a url that starts with mqtts:// or wss://")
        if self.alpn is not None and not (_is_word(self.alpn) and len(self.alpn) <= 255):
            raise ValueError("alpn must be a protocol's name, such as 'mqtt' or 'x-amzn-mqtt-ca'")
        name = self.client_id
        if name is not None and not (0 < len(name) <= 256 and name.isprintable()):
            raise ValueError("client_id must be 1 to 256 printable characters")

    @property
    def secure(self) -> bool:
        return urlsplit(self.url).scheme in ("mqtts", "wss")

    @property
    def websocket_path(self) -> str | None:
        """None unless the url is of a websocket."""
        parts = urlsplit(self.url)
        return (parts.path or "/mqtt") if parts.scheme in ("ws", "wss") else None

    @property
    def address(self) -> tuple[str, int]:
        parts = urlsplit(self.url)
        return parts.hostname or "", parts.port or _PORTS[parts.scheme]

    def credentials(self, folder: Path) -> Credentials:
        """Read them afresh, so that they can be rotated. Raises ValueError, naming the key."""
        return Credentials(
            self._tls(folder) if self.secure else None, self.username, self.password(folder)
        )

    def _tls(self, folder: Path) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(
                cafile=folder / self.ca_file if self.ca_file else None
            )
        except OSError as error:
            raise ValueError(f"ca_file '{self.ca_file}' cannot be used: {error.strerror}") from None
        if not self.verify:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        if self.alpn:
            context.set_alpn_protocols([self.alpn])
        if self.cert_file:
            key = folder / self.key_file if self.key_file else None
            try:  # the empty password stops OpenSSL asking for one on a terminal
                context.load_cert_chain(folder / self.cert_file, key, password="")
            except OSError as error:
                raise ValueError(
                    f"cert_file and key_file must be a matching, unencrypted pair: {error.strerror}"
                ) from None
        return context


class Mqtt(Broker, frozen=True, kw_only=True):
    encoding: Encoding = "msgpack"
    summary_period: Seconds = 60.0
    status_period: Annotated[float, Meta(ge=0.1, le=86400), DURATION] = 60.0
    outbox_mib: Annotated[float, Meta(ge=0.001, le=100_000)] = 64.0
    qos: Literal[0, 1] = 1
    max_packet_size: Annotated[int, Meta(ge=256)] | None = None  # for a broker that does not say


def _is_word(text: str) -> bool:
    return bool(text) and text.isascii() and text.isprintable() and " " not in text
