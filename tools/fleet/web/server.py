"""Serves the pages on a thread of their own."""

import socket
import ssl
import threading

import uvicorn
from fastapi import FastAPI

from edge_agent.common.errors import InputError


class Server:
    def __init__(
        self, app: FastAPI, host: str, port: int, cert: str | None = None, key: str | None = None
    ) -> None:
        config = uvicorn.Config(
            app,
            log_level="warning",
            log_config=None,
            ssl_certfile=cert,
            ssl_keyfile=key,
            timeout_graceful_shutdown=2,
        )
        try:
            config.load()
        except (OSError, ssl.SSLError) as error:
            raise InputError(
                f"--cert and --key must be a matching pair: {error.strerror}"
            ) from None
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            listener = socket.create_server((host, port), family=family)
        except OSError as error:
            raise InputError(
                f"cannot listen at {host}:{port} ({error.strerror}); choose another with --port"
            ) from None
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        shown = f"[{host}]" if ":" in host else host
        self.url = f"http{'s' * bool(cert)}://{shown}:{listener.getsockname()[1]}/"
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join(5.0)
