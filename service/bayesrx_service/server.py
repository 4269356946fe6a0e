"""Running the application under uvicorn."""

import gc
import ipaddress
import os
import socket
import sys

import uvicorn
from fastapi import FastAPI

from bayesrx_protocol.messages import MAX_MESSAGE_BYTES


def bind(host: str, port: int) -> socket.socket:
    """Bind a loopback address. Port 0 takes a free one."""
    try:
        address = ipaddress.ip_address("127.0.0.1" if host == "localhost" else host)
    except ValueError:
        address = None
    if address is None or not address.is_loopback:
        rule = (
            "the service has no access control, so it listens only on loopback (127.0.0.1 or ::1)"
        )
        raise ValueError(f"`--host` is {host!r}; {rule}")
    family = socket.AF_INET6 if address.version == 6 else socket.AF_INET
    # asyncio turns off Nagle's algorithm only for sockets that name their protocol.
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        if os.name == "posix":
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((str(address), port))
    except OSError as error:
        listener.close()
        raise OSError(
            f"cannot listen on {host}:{port} ({error.strerror}); try another --port"
        ) from None
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def run(app: FastAPI, listener: socket.socket) -> None:
    """Serve until a signal says to stop."""
    sys.setswitchinterval(200e-6)  # how long a worker thread may keep the event loop waiting
    gc.freeze()  # Numba's many objects would make each full collection a long pause
    config = uvicorn.Config(
        app,
        ws="websockets-sansio",
        ws_max_size=MAX_MESSAGE_BYTES,
        ws_per_message_deflate=False,  # noise does not compress
        ws_ping_timeout=None,  # a pong waits behind the samples, however long they take
        timeout_graceful_shutdown=5,
        access_log=False,
        log_level="warning",
    )
    uvicorn.Server(config).run([listener])
