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

from paho.mqtt.client import Client, MQTTMessage, WebsocketConnectionError
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from edge_agent.site.mqtt import Broker

_SESSION_S = 7 * 86400
_WITH_WILL = 4  # the reason code of a DISCONNECT
LARGEST_PACKET = 2**28  # by the protocol
NO_RETAIN, NO_QOS, HUNG_UP = "retain not supported", "qos not supported", "hung up"
_MENDS = {
    "unsupported protocol version": "try protocol = '3.1.1'",
    "bad user name or password": "check user and password",
    "client identifier not valid": "set client_id to one that it allows, in place of '{id}'",
    "not authorized": "check user and password, and that it allows the client_id '{id}'",
    "banned": "ask whoever runs it about this address and the client_id '{id}'",
    "topic name invalid": "check that it allows topics under plantwatch/",
    "packet too large": "raise its limit on the size of a packet",
}
_MENDS_AT_END = {
    "not authorized": "check its access list",
    "session taken over": "another client has the client_id '{id}'; is this gateway a clone?",
}


class UplinkError(Exception):
    """Why the broker cannot be used, in plain words and with no secret."""


class Will(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = True


class Connected(NamedTuple):
    """What the broker says that it can do. Under MQTT 3.1.1 it says nothing."""

    receive_maximum: int
    largest_packet: int = LARGEST_PACKET
    retain: bool = True
    qos: int = 1


class Closed(NamedTuple):
    reason: str
    code: str = ""  # the broker's own words, or HUNG_UP if it had none for our CONNECT


class Acknowledged(NamedTuple):
    """The broker's answer to a publish or a subscribe."""

    number: int
    refusal: str | None


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    number: int = 0  # for `acknowledge`; 0 if it needs none
    settle: Callable[[], None] = lambda: None  # the sender's: call it once the message is kept


Happening = Connected | Closed | Acknowledged | Received


def _refusal(code: ReasonCode) -> str | None:
    return str(code).lower() if code.is_failure else None


def packet_size(topic: str, payload: bytes) -> int:
    """Of a PUBLISH at QoS 1 under MQTT 5, which is the largest form."""
    body = 2 + len(topic.encode()) + 2 + 1 + len(payload)
    return 1 + -(-body.bit_length() // 7) + body


def _five_options(keep_session: bool, window: int, most_bytes: int | None) -> dict[str, Any]:
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    if keep_session:
        properties.SessionExpiryInterval = _SESSION_S
    if window:
        properties.ReceiveMaximum = window
    if most_bytes:
        properties.MaximumPacketSize = most_bytes
    return {"clean_start": not keep_session, "properties": properties}


class Connection:
    """Raises UplinkError if it cannot be opened. `tell` is called on the network thread.

    With `unacknowledged`, so many messages may be on their way, and each waits for `acknowledge`.
    Under MQTT 5 the broker discards a message for us that is over `most_bytes`.
    """

    def __init__(
        self,
        broker: Broker,
        folder: Path,
        client_id: str,
        tell: Callable[[Happening], None],
        will: Will | None = None,
        keep_session: bool = False,
        unacknowledged: int = 0,
        most_bytes: int | None = None,
    ) -> None:
        self._broker, self._tell, self._accepted = broker, tell, False
        self._id, five = client_id, broker.protocol == "5"
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if five else not keep_session,
            protocol=MQTTProtocolVersion.MQTTv5 if five else MQTTProtocolVersion.MQTTv311,
            transport="websockets" if broker.websocket_path else "tcp",
            reconnect_on_failure=False,
            manual_ack=bool(unacknowledged),
        )
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish, client.on_subscribe = self._on_publish, self._on_subscribe
        client.on_message = self._on_message
        client.connect_timeout = min(broker.keepalive, 20)
        if will:
            client.will_set(*will)
        if broker.websocket_path:
            client.ws_set_options(broker.websocket_path)
        options = _five_options(keep_session, unacknowledged, most_bytes) if five else {}
        try:
            credentials = broker.credentials(folder)
            if credentials.tls:
                client.tls_set_context(credentials.tls)
            if credentials.username:
                client.username_pw_set(credentials.username, credentials.password)
            client.connect(*broker.address, broker.keepalive, **options)
            if connection := self._socket():
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except ssl.SSLCertVerificationError as error:
            raise UplinkError(
                f"the certificate of {broker.url} is not trusted ({error.verify_message}); "
                "check ca_file, the host name and the date"
            ) from None
        except ssl.SSLError as error:
            mend = "; check alpn" if "application protocol" in str(error).lower() else ""
            cause = error.reason or error.strerror
            raise UplinkError(f"TLS with {broker.url} failed ({cause}){mend}") from None
        except WebsocketConnectionError:
            raise UplinkError(
                f"{broker.url} does not open a websocket; check the url's scheme, port and path"
            ) from None
        except OSError as error:
            raise UplinkError(f"cannot reach {broker.url}: {error.strerror or error}") from None
        except ValueError as error:
            raise UplinkError(f"mqtt: {error}") from None
        client.loop_start()

    def publish(
        self,
        topic: str,
        payload: bytes,
        *,
        qos: int = 1,
        retain: bool = False,
        expiry_s: int | None = None,
    ) -> int:
        """Returns the number of its acknowledgement, which at QoS 0 says only that it has left.

        Under MQTT 5 the broker drops a message that has waited there for `expiry_s`.
        """
        properties = None
        if expiry_s is not None and self._broker.protocol == "5":
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = expiry_s
        return self._client.publish(topic, payload, qos, retain, properties).mid

    def subscribe(self, topic: str) -> int:
        return self._client.subscribe(topic, qos=1)[1] or 0

    def acknowledge(self, number: int) -> None:
        if number:
            self._client.ack(number, 1)

    def close(self, *, politely: bool, with_will: bool = False) -> None:
        """After a polite close the broker sends the will only if asked, which needs MQTT 5."""
        connection = self._socket()
        if politely and with_will and self._broker.protocol == "5":
            self._client.disconnect(ReasonCode(PacketTypes.DISCONNECT, identifier=_WITH_WILL))
        elif politely:
            self._client.disconnect()
        elif connection:
            with suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)
        self._client.loop_stop()
        if connection:
            connection.close()
        # The callbacks form a cycle, which would hold paho's sockets until the next collection.
        client = self._client
        client.on_connect = client.on_disconnect = client.on_message = None
        client.on_publish = client.on_subscribe = None

    def _socket(self) -> socket.socket | None:
        outer = self._client.socket()
        inner = getattr(outer, "_socket", outer)  # paho's websocket has no shutdown of its own
        return inner if isinstance(inner, socket.socket) else None

    def _closed(self, what: str, code: str) -> Closed:
        mend = (_MENDS_AT_END if self._accepted else _MENDS).get(code)
        return Closed(f"{what} ({code}){f'; {mend.format(id=self._id)}' if mend else ''}", code)

    def _on_connect(self, _: Client, __: Any, ___: Any, code: ReasonCode, props: Any) -> None:
        if refusal := _refusal(code):
            self._tell(self._closed(f"{self._broker.url} refused the connection", refusal))
            return
        self._accepted = True
        self._tell(
            Connected(
                receive_maximum=getattr(props, "ReceiveMaximum", 65535),
                largest_packet=getattr(props, "MaximumPacketSize", LARGEST_PACKET),
                retain=bool(getattr(props, "RetainAvailable", True)),
                qos=min(1, getattr(props, "MaximumQoS", 1)),
            )
        )

    def _on_disconnect(self, _: Client, __: Any, ___: Any, code: ReasonCode, ____: Any) -> None:
        url = self._broker.url
        if self._accepted:
            self._tell(self._closed(f"the connection to {url} ended", str(code).lower()))
            return
        wants = "another client certificate, alpn" if self._broker.secure else "TLS, websockets"
        other = "3.1.1" if self._broker.protocol == "5" else "5"
        guess = f"does it want {wants}, another client_id or MQTT {other}?"
        self._tell(Closed(f"{url} hung up at once; {guess}", HUNG_UP))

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
