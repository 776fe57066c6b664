"""An OPC UA server as small as a controller's, which holds its client to each limit that it states.

It has no security, and takes only asyncua's framing and encoding, so it starts at once.
"""

import socketserver
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

from asyncua import ua
from asyncua.common.connection import SecureConnection, TransportLimits
from asyncua.common.utils import Buffer
from asyncua.crypto.security_policies import SecurityPolicyNone
from asyncua.ua import ua_binary as binary


@dataclass
class SmallServer:
    nodes: dict = field(default_factory=dict)  # values by node id
    receive_buffer: int = 65535
    send_buffer: int = 65535
    message_size: int = 0
    chunk_count: int = 0
    request_size: int = 0  # stated with the session
    unstated_size: int = 0
    session_ms: float = 60_000
    channel_ms: tuple = (3_600_000,)  # granted in turn, and the last from then on

    def __post_init__(self):
        self.namespaces = ["http://opcfoundation.org/UA/", "urn:small"]
        self.breaches, self.sessions, self.renewals = [], 0, 0
        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), self._converse)
        self._server.daemon_threads = True
        self.url = f"opc.tcp://127.0.0.1:{self._server.server_address[1]}"
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def _converse(self, link, *_):
        channel = SecureConnection(SecurityPolicyNone(), TransportLimits(2**20, self.send_buffer))
        chunks, last = [], time.monotonic()
        with link.makefile("rb") as stream, suppress(OSError):
            while (head := stream.read(8)) and not head.startswith(b"CLO"):
                data = Buffer(head + stream.read(int.from_bytes(head[4:], "little") - 8))
                if head.startswith(b"HEL"):
                    sizes = self.receive_buffer, self.send_buffer, self.message_size
                    stated = ua.Acknowledge(0, *sizes, self.chunk_count)
                    link.sendall(binary.uatcp_to_binary(ua.MessageType.Acknowledge, stated))
                    continue
                chunks.append(len(data))
                message = channel.receive_from_header_and_body(
                    binary.header_from_binary(data), data
                )
                if message is None:
                    continue
                if breach := self._breach(chunks, len(message.body()), time.monotonic() - last):
                    return self.breaches.append(breach)
                chunks, last = [], last if head.startswith(b"OPN") else time.monotonic()
                link.sendall(self._reply(channel, message))
        return None

    def _breach(self, chunks, size, silence):
        figures = {
            "receive_buffer": max(chunks),
            "chunk_count": len(chunks),
            "session_ms": 1000 * silence,
            **dict.fromkeys(("message_size", "request_size", "unstated_size"), size),
        }
        return next((key for key, figure in figures.items() if 0 < getattr(self, key) < figure), "")

    def _reply(self, channel, message):
        kind = binary.nodeid_from_binary(message.body()).Identifier
        service = ua.ObjectIdNames[kind].partition("Request_")[0]
        request = binary.struct_from_binary(getattr(ua, f"{service}Request"), message.body())
        reply, frame = getattr(ua, f"{service}Response")(), ua.MessageType.SecureMessage
        reply.ResponseHeader.RequestHandle = request.RequestHeader.RequestHandle
        if service == "OpenSecureChannel":
            reply.Parameters, frame = (
                channel.open(request.Parameters, self),
                ua.MessageType.SecureOpen,
            )
            self.renewals += request.Parameters.RequestType == ua.SecurityTokenRequestType.Renew
            granted = self.channel_ms[min(self.renewals, len(self.channel_ms) - 1)]
            reply.Parameters.SecurityToken.RevisedLifetime = granted
        elif service == "CreateSession":
            self.sessions += 1
            way_in = ua.EndpointDescription(self.url, SecurityPolicyUri=SecurityPolicyNone.URI)
            way_in.SecurityMode = ua.MessageSecurityMode.None_
            reply.Parameters.ServerEndpoints = [way_in]
            reply.Parameters.RevisedSessionTimeout = self.session_ms
            reply.Parameters.MaxRequestMessageSize = self.request_size
        elif service == "Read":
            known = {"i=2255": self.namespaces, "i=2259": 0, **self.nodes}
            unknown = ua.DataValue(None, ua.StatusCode(ua.StatusCodes.BadNodeIdUnknown))
            names = (asked.NodeId.to_string() for asked in request.Parameters.NodesToRead)
            reply.Results = [ua.DataValue(known[n]) if n in known else unknown for n in names]
        return channel.message_to_binary(
            binary.struct_to_binary(reply), frame, message.request_id()
        )

    def get_new_channel_id(self):
        return 1
