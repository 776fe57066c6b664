"""asyncua's client, made to keep to the limits that a server states or revises.

The library takes the server's two buffers for each other, holds replies to the server's limit on
requests, sends requests of any size, and keeps its own pace whatever the server has revised. The
rules are in OPC 10000-6, 7.1.2.4 (Acknowledge) and OPC 10000-4 (CreateSession, ActivateSession).
"""

import asyncio
import dataclasses

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyNone

_KEEP_ALIVE_S = 10.0
_LARGEST_REPLY = 2**26  # bytes
_CHUNK_OVERHEAD = 128  # bytes of headers, padding and signature
_RENEW_AT = 0.75  # of a channel's lifetime


class PlainPasswordError(Exception):
    """The password would travel unencrypted on a channel that is only signed."""


class LimitedClient(Client):
    def __init__(self, url: str, timeout: float) -> None:
        super().__init__(url, timeout, watchdog_intervall=_KEEP_ALIVE_S)
        self.largest_request = _LARGEST_REPLY  # bytes of its body

    async def send_hello(self) -> None:
        stated = await self.uaclient.send_hello(self.server_url.geturl(), _LARGEST_REPLY, 0)
        assert self.uaclient.protocol
        limits = self.uaclient.protocol._connection._limits
        limits.max_send_buffer = stated.ReceiveBufferSize
        limits.max_recv_buffer = max(stated.SendBufferSize, stated.ReceiveBufferSize)
        limits.max_message_size, limits.max_chunk_count = _LARGEST_REPLY, 0
        in_chunks = stated.MaxChunkCount * (stated.ReceiveBufferSize - _CHUNK_OVERHEAD)
        self._keep_requests_to(stated.MaxMessageSize, in_chunks)

    async def create_session(self) -> ua.CreateSessionResult:
        session = await super().create_session()
        self._keep_requests_to(session.MaxRequestMessageSize)
        if not self.session_timeout > 0:  # it states none
            self.session_timeout = int(3000 * _KEEP_ALIVE_S)
        self._watchdog_intervall = min(_KEEP_ALIVE_S, self.session_timeout / 3000)
        return session

    def _keep_requests_to(self, *sizes: int) -> None:
        """Zero is no limit."""
        self.largest_request = min(size for size in (self.largest_request, *sizes) if size > 0)

    def server_policy(self, token_type: ua.UserTokenType) -> ua.UserTokenPolicy:
        policy = super().server_policy(token_type)
        only_signed = self.security_policy.Mode == ua.MessageSecurityMode.Sign
        if token_type != ua.UserTokenType.UserName or not only_signed or not self._password:
            return policy
        for offered in (policy, *self._policy_ids):
            uri = offered.SecurityPolicyUri or self.security_policy.URI
            if offered.TokenType == token_type and uri != SecurityPolicyNone.URI:
                return dataclasses.replace(offered, SecurityPolicyUri=uri)
        raise PlainPasswordError

    async def _renew_channel_loop(self) -> None:
        """The server may revise the lifetime at any renewal."""
        while not self.uaclient.is_disconnect_requested:
            await asyncio.sleep(max(_RENEW_AT * self.secure_channel_timeout / 1000, 0.1))
            await self.open_secure_channel(renew=True)
            self.uaclient.revolve_security_token()
