"""One session with an OPC UA server, for a caller that blocks.

A session never reconnects: the library's own way does not cover the first try, and tells nobody.
Its event loop has a thread, since it must renew the channel however seldom we read.
"""

import asyncio
import logging
import os
import threading
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

from asyncua import ua
from asyncua.crypto import security_policies
from asyncua.ua.ua_binary import nodeid_to_binary
from cryptography import x509

from edge_agent.field.opcua.certificates import (
    Certificates,
    fingerprint,
    first_of_chain,
    load_certificates,
)
from edge_agent.field.opcua.client import LimitedClient, PlainPasswordError
from edge_agent.site.sources import NODE_ID, OpcUaDevice

logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)  # we tell of each failure ourselves

_T = TypeVar("_T")
_SESSION_MS = 60_000  # how long a session that we could not close takes up one of the server's few
MOST_IN_A_READ = 1000
_REQUEST_BYTES, _NODE_BYTES = 512, 14  # of a read besides its nodes, and of each besides its id
_NAMESPACES = f"i={ua.ObjectIds.Server_NamespaceArray}"
_STEPS_TO_CONNECT = 6  # requests, each of which may take a timeout
_MODES = {
    "none": ua.MessageSecurityMode.None_,
    "sign": ua.MessageSecurityMode.Sign,
    "encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
_TOO_MUCH = (
    "BadTooManyOperations", "BadRequestTooLarge", "BadResponseTooLarge",
    "BadEncodingLimitsExceeded", "BadTcpMessageTooLarge",
)  # fmt: skip
_BAD_LOGIN = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_YEAR = 9999  # the largest date stands for none, as the least does


class SessionError(Exception):
    """Why the server cannot be used, in plain words and with no secret."""


class Value(NamedTuple):
    status: str  # the name of its status code, which starts with Good, Uncertain or Bad
    data: object  # a date is given as Unix seconds


class Child(NamedTuple):
    node: str
    name: str
    is_variable: bool


class Offer(NamedTuple):
    """A way in that the server offers."""

    security: str
    policy: str
    certificate: x509.Certificate | None


class Session:
    """Every call raises SessionError, after which the session is of no more use."""

    def __init__(self, device: OpcUaDevice, folder: Path, most: int = MOST_IN_A_READ) -> None:
        self._device, self._folder = device, folder
        self._client: LimitedClient | None = None
        self._namespaces: list[str] = []
        self._most = most  # nodes in one request
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def connect(self) -> None:
        try:
            certificates = load_certificates(self._device, self._folder)
            password = self._device.password(self._folder)
        except ValueError as error:
            raise SessionError(str(error)) from None
        self._call(self._connect(certificates, password), 2 * _STEPS_TO_CONNECT)

    def offers(self) -> list[Offer]:
        """Needs no connection. Nothing vouches for the answer."""
        return self._call(self._offers(), _STEPS_TO_CONNECT)

    def read(self, nodes: Sequence[str]) -> list[Value]:
        """In as few requests as the server allows.

        A controller adds or renumbers namespaces when its program is loaded. So they are read
        again after the values, which are of the wrong nodes if the namespaces have changed.
        """
        if not any(node.startswith("nsu=") for node in nodes):
            return self._read_all(nodes)
        if not self._namespaces:
            self._read_namespaces()
        *values, names = self._read_all([*nodes, _NAMESPACES])
        if not isinstance(names.data, list) or names.data == self._namespaces:
            return values
        self._namespaces = names.data
        return self._read_all(nodes)

    def _read_namespaces(self) -> None:
        (names,) = self._read_all([_NAMESPACES])
        self._namespaces = names.data if isinstance(names.data, list) else []

    def _read_all(self, nodes: Sequence[str]) -> list[Value]:
        ids = [self._node_id(node) for node in nodes]
        known = [node for node in ids if node is not None]
        values: list[Value] = []
        while batch := self._fitting(known[len(values) : len(values) + self._most]):
            values += self._call(self._read(batch))
        found = iter(values)
        return [Value("BadNodeIdUnknown", None) if node is None else next(found) for node in ids]

    def _fitting(self, ids: list[ua.NodeId]) -> list[ua.NodeId]:
        """The first so many that one request can hold, and at least one."""
        assert self._client
        room = self._client.largest_request - _REQUEST_BYTES
        for count, node in enumerate(ids):
            room -= _NODE_BYTES + len(nodeid_to_binary(node))
            if room < 0:
                return ids[: max(count, 1)]
        return ids

    def children(self, node: str) -> list[Child]:
        if node.startswith("nsu="):
            self._read_namespaces()
        return self._call(self._children(node), _STEPS_TO_CONNECT)

    def close(self) -> None:
        with suppress(SessionError):
            self._call(self._disconnect(), 2)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _call(self, work: Coroutine[Any, Any, _T], requests: int = 1) -> _T:
        async def limited() -> _T:
            async with asyncio.timeout(requests * self._device.timeout):
                return await work

        try:
            return asyncio.run_coroutine_threadsafe(limited(), self._loop).result()
        except SessionError:
            raise
        except Exception as error:  # the library raises bare exceptions too
            raise SessionError(f"{self._device.url}: {self._in_words(error)}") from None

    def _in_words(self, error: BaseException) -> str:
        if isinstance(error, TimeoutError) or isinstance(error.__cause__, TimeoutError):
            return f"no reply in {self._device.timeout:g} s"
        if isinstance(error, ua.UaStatusCodeError):
            return f"the server answers {ua.StatusCode(error.code).name}"
        if isinstance(error, OSError) and error.errno:
            return os.strerror(error.errno) if error.errno > 0 else str(error.strerror)
        return str(error)[:200] or "the connection was lost"

    def _new_client(self) -> LimitedClient:
        parts = urlsplit(self._device.url)
        url = parts._replace(netloc=parts.netloc + (":4840" if parts.port is None else "")).geturl()
        client = LimitedClient(url, self._device.timeout)
        client.name = client.description = "plantwatch"
        client.application_uri, client.session_timeout = "urn:plantwatch", _SESSION_MS
        return client

    async def _connect(self, certificates: Certificates | None, password: str | None) -> None:
        device, client = self._device, self._new_client()
        if certificates:
            policy = getattr(security_policies, f"SecurityPolicy{device.policy}")
            client.application_uri = certificates.application_uri
            client.security_policy = policy(
                certificates.pinned, certificates.ours, certificates.key, _MODES[device.security]
            )
            client.uaclient.set_security(client.security_policy)
        if device.username:
            client.set_user(device.username)
            client.set_password(password or "")
        self._client = client
        try:
            await client.connect()
        except PlainPasswordError:
            raise SessionError(
                f'{device.url}: with security = "sign" this server would have the password sent '
                'in the clear, so it was not sent; say security = "encrypt"'
            ) from None
        except Exception as error:
            raise SessionError(f"{device.url}: {await self._why(error, certificates)}") from None
        limit = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
        (most,) = await self._read([ua.NodeId(ua.Int32(limit))])
        if isinstance(most.data, int) and most.data > 0:
            self._most = min(most.data, self._most)

    async def _why(self, error: Exception, certificates: Certificates | None) -> str:
        """A server that cannot decrypt our greeting just hangs up, so we ask what it offers."""
        device, said = self._device, self._in_words(error)
        if said.endswith(_BAD_LOGIN):
            return f"{said}; {'check' if device.username else 'it wants a'} username and password"
        offers = await self._offers()
        wanted = device.security, device.policy if certificates else "None"
        if not (matching := [offer for offer in offers if offer[:2] == wanted]):
            return f"it does not offer {describe(*wanted)}, but {describe_all(offers)}"
        if not certificates:
            return said
        if (shown := matching[0].certificate) and shown != certificates.pinned:
            return (
                f"the server's certificate ({fingerprint(shown)}) is not the one pinned in "
                f"server_cert_file ({fingerprint(certificates.pinned)}), so it is refused"
            )
        return (
            f"{said}; has it been told to trust our certificate ({fingerprint(certificates.ours)})?"
        )

    async def _offers(self) -> list[Offer]:
        names = {mode: name for name, mode in _MODES.items()}
        return [
            Offer(
                names[endpoint.SecurityMode],
                (endpoint.SecurityPolicyUri or "").rpartition("#")[2].replace("_", ""),
                first_of_chain(endpoint.ServerCertificate) if endpoint.ServerCertificate else None,
            )
            for endpoint in await self._new_client().connect_and_get_server_endpoints()
            if endpoint.SecurityMode in names
        ]

    def _node_id(self, node: str) -> ua.NodeId | None:
        """None if the server has no such namespace. Their numbers may change when it restarts."""
        if not (parts := NODE_ID.fullmatch(node)):
            return None
        index = int(parts["index"] or 0)
        if parts["uri"]:
            if parts["uri"] not in self._namespaces:
                return None
            index = self._namespaces.index(parts["uri"])
        return node_id(index, parts["name"])

    async def _read(self, nodes: list[ua.NodeId]) -> list[Value]:
        """Gives nothing, and asks for fewer the next time, if these are too many."""
        assert self._client
        try:
            found = await self._client.uaclient.read_attributes(nodes, ua.AttributeIds.Value)
        except ua.UaStatusCodeError as error:
            if len(nodes) == 1 or ua.StatusCode(error.code).name not in _TOO_MUCH:
                raise
            self._most = len(nodes) // 2
            return []
        if len(found) != len(nodes):
            raise SessionError(f"{self._device.url}: gave {len(found)} values for {len(nodes)}")
        return [_value(result) for result in found]

    async def _children(self, node: str) -> list[Child]:
        assert self._client
        parent = self._client.get_node(self._node_id(node) or ua.NodeId())
        return [
            Child(
                ua.NodeId(reference.NodeId.Identifier, reference.NodeId.NamespaceIndex).to_string(),
                reference.DisplayName.Text or reference.BrowseName.Name or "",
                reference.NodeClass == ua.NodeClass.Variable,
            )
            for reference in await parent.get_children_descriptions()
            if reference.NodeClass in (ua.NodeClass.Object, ua.NodeClass.Variable)
        ]

    async def _disconnect(self) -> None:
        try:
            if self._client:
                await asyncio.wait_for(self._client.disconnect(), min(self._device.timeout, 1.0))
        finally:
            if self._client:
                self._client.disconnect_socket()
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.sleep(0.01)  # lets them end, and the socket close


def node_id(namespace: int, name: str) -> ua.NodeId:
    """The library's parser would cut a text at its first semicolon."""
    if name.startswith("s="):
        return ua.NodeId(ua.String(name[2:]), ua.Int16(namespace))
    return ua.NodeId.from_string(f"ns={namespace};{name}")


def describe(security: str, policy: str) -> str:
    return f'security = "{security}"' + f' with policy = "{policy}"' * (security != "none")


def describe_all(offers: Sequence[Offer]) -> str:
    return "; ".join(dict.fromkeys(describe(offer.security, offer.policy) for offer in offers))


def _value(found: ua.DataValue) -> Value:
    """By the two bits of severity, as a server may use codes that the library does not know."""
    code = found.StatusCode.value if found.StatusCode else 0
    severity = ("Good", "Uncertain", "Bad", "Bad")[code >> 30]
    name = ua.StatusCode(ua.UInt32(code & 0xFFFF0000)).name
    data = found.Value.Value if found.Value else None
    return Value(name if name.startswith(severity) else f"{severity} ({code:#x})", _plain(data))


def _plain(data: object) -> object:
    """Dates as Unix seconds, and any array as one flat list. A ByteString is an array of Byte."""
    if isinstance(data, datetime):
        return (data - _EPOCH).total_seconds() if data > _EPOCH and data.year < _LAST_YEAR else None
    if isinstance(data, bytes | bytearray):
        return list(data)
    if not isinstance(data, list):
        return _plain(data.Value) if isinstance(data, ua.Variant) else data
    if data and isinstance(data[0], list):  # a matrix, row by row
        return _plain([element for row in data for element in row])
    return [
        element if isinstance(element, float | int | bytes) else _plain(element) for element in data
    ]
