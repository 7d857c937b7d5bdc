"""Runs the explorer on the loopback interface until it is interrupted."""

from __future__ import annotations

import os
import secrets
import signal
import socket
import threading
import webbrowser
from contextlib import closing, suppress

import uvicorn

from happi_pg.client.explorer import routes
from happi_pg.client.explorer.pool import Pool
from happi_pg.client.target import Target
from happi_pg.errors import WrongState

_HOST = "127.0.0.1"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    # The address holds the token.
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class _Server(uvicorn.Server):
    def __init__(self, pool: Pool, token: str) -> None:
        application = routes.application(pool, token)
        options = uvicorn.Config(
            application,
            headers=list(_HEADERS.items()),
            log_level="error",
            access_log=False,
            lifespan="off",
            timeout_graceful_shutdown=5,
        )
        super().__init__(options)
        self._pool = pool

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # First, so that running queries are cancelled and not waited for.
        self._pool.close()
        await super().shutdown(sockets)


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((_HOST, port))
    except OSError as error:
        raise WrongState(
            f"cannot listen on port {port}: {os.strerror(error.errno or 0)}",
            hint="Choose another with --port, or let --port 0 pick a free one.",
        ) from None


def serve(target: Target, port: int, *, opens_browser: bool) -> None:
    # A browser that goes away in the middle of a response must not end the process.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    token = secrets.token_urlsafe(24)
    with _listen(port) as listener, closing(Pool(target)) as pool, suppress(KeyboardInterrupt):
        server = _Server(pool, token)
        address = f"http://{_HOST}:{listener.getsockname()[1]}/?token={token}"
        print(address, flush=True)
        if opens_browser:
            # Some browsers' commands return only when the browser ends.
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        server.run([listener])
