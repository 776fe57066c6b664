"""One MQTT connection, from CONNECT to its end. The only module that knows paho.

paho queues without bound while it is offline and sends that queue later, so a client lives for one
connection and never reconnects. An exception in a callback would end its network thread, so the
callbacks only put what they got on a queue.
"""

import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from edge_agent.site.mqtt import Broker

_SESSION_S = 7 * 86400


class UplinkError(Exception):
    """Why the broker cannot be used, in plain words and with no secret."""


class Connected(NamedTuple):
    receive_maximum: int


class Closed(NamedTuple):
    reason: str


class Acknowledged(NamedTuple):
    """The broker's answer to a publish or a subscribe."""

    number: int
    refusal: str | None


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    number: int = 0  # for `acknowledge`; 0 if it needs none


Happening = Connected | Closed | Acknowledged | Received


def _refusal(code: ReasonCode) -> str | None:
    return str(code).lower() if code.is_failure else None


class Connection:
    """Raises UplinkError if it cannot be opened. `tell` is called on the network thread.

    With `unacknowledged`, so many messages may be on their way, and each waits for `acknowledge`.
    """

    def __init__(
        self,
        broker: Broker,
        folder: Path,
        client_id: str,
        tell: Callable[[Happening], None],
        will: tuple[str, bytes] | None = None,
        keep_session: bool = False,
        unacknowledged: int = 0,
    ) -> None:
        self._broker, self._tell, self._accepted = broker, tell, False
        five = broker.protocol == "5"
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if five else not keep_session,
            protocol=MQTTProtocolVersion.MQTTv5 if five else MQTTProtocolVersion.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=bool(unacknowledged),
        )
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish, client.on_subscribe = self._on_publish, self._on_subscribe
        client.on_message = self._on_message
        client.connect_timeout = min(broker.keepalive, 20)
        if will:
            client.will_set(*will, qos=1, retain=True)
        options: dict[str, Any] = {}
        if five and keep_session:
            options = {"clean_start": False, "properties": Properties(PacketTypes.CONNECT)}  # type: ignore[no-untyped-call]
            options["properties"].SessionExpiryInterval = _SESSION_S
            if unacknowledged:
                options["properties"].ReceiveMaximum = unacknowledged
        try:
            credentials = broker.credentials(folder)
            if credentials.tls:
                client.tls_set_context(credentials.tls)
            if credentials.username:
                client.username_pw_set(credentials.username, credentials.password)
            client.connect(*broker.address, broker.keepalive, **options)
            if isinstance(connection := client.socket(), socket.socket):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except ssl.SSLCertVerificationError as error:
            raise UplinkError(
                f"the certificate of {broker.url} is not trusted ({error.verify_message}); "
                "check ca_file, the host name and the date"
            ) from None
        except ssl.SSLError as error:
            raise UplinkError(f"TLS with {broker.url} failed ({error.reason})") from None
        except OSError as error:
            raise UplinkError(f"cannot reach {broker.url}: {error.strerror or error}") from None
        except ValueError as error:
            raise UplinkError(f"mqtt: {error}") from None
        client.loop_start()

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> int:
        """Returns the number that its acknowledgement will have."""
        return self._client.publish(topic, payload, qos=1, retain=retain).mid

    def subscribe(self, topic: str) -> int:
        return self._client.subscribe(topic, qos=1)[1] or 0

    def acknowledge(self, number: int) -> None:
        if number:
            self._client.ack(number, 1)

    def close(self, *, politely: bool) -> None:
        """After a polite close the broker does not send the will."""
        connection = self._client.socket()
        if politely:
            self._client.disconnect()
        elif isinstance(connection, socket.socket):
            with suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)
        self._client.loop_stop()
        if connection:
            connection.close()
        # The callbacks form a cycle, which would hold paho's sockets until the next collection.
        client = self._client
        client.on_connect = client.on_disconnect = client.on_message = None
        client.on_publish = client.on_subscribe = None

    def _on_connect(self, _: Client, __: Any, ___: Any, code: ReasonCode, props: Any) -> None:
        if refusal := _refusal(code):
            mend = "try protocol = '3.1.1'" if "version" in refusal else "check user and password"
            self._tell(Closed(f"{self._broker.url} refused the connection ({refusal}); {mend}"))
        else:
            self._accepted = True
            self._tell(Connected(getattr(props, "ReceiveMaximum", 65535)))

    def _on_disconnect(self, _: Client, __: Any, ___: Any, code: ReasonCode, ____: Any) -> None:
        url = self._broker.url
        if self._accepted:
            self._tell(Closed(f"the connection to {url} ended ({str(code).lower()})"))
        elif self._broker.secure:
            self._tell(Closed(f"{url} hung up at once; does it want another client certificate?"))
        else:
            self._tell(Closed(f"{url} hung up at once; does it want mqtts:// or MQTT 3.1.1?"))

    def _on_publish(self, _: Client, __: Any, number: int, code: ReasonCode, ___: Any) -> None:
        self._tell(Acknowledged(number, _refusal(code)))

    def _on_subscribe(
        self, _: Client, __: Any, number: int, codes: list[ReasonCode], ___: Any
    ) -> None:
        self._tell(Acknowledged(number, _refusal(codes[0])))

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        topic = ""
        with suppress(UnicodeDecodeError):
            topic = message.topic
        number = message.mid if message.qos else 0
        self._tell(Received(topic, bytes(message.payload), message.retain, number))
