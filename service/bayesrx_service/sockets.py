"""The websocket routes: one writer and any number of watchers to a session."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from time import perf_counter
from typing import Any

from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from bayesrx_protocol.errors import ProtocolError, bad_field
from bayesrx_protocol.results import as_json
from bayesrx_service.metrics import Metrics
from bayesrx_service.pacing import Turn, in_thread
from bayesrx_service.session import Connection, Session
from bayesrx_service.sessions import Sessions
from bayesrx_service.watcher import Watcher

_LONG_RESULT = 32_768  # bytes of rows that take about as long to write as inline work may
_CLOSE_CODES = {"busy": 4423}  # 4409 is kept for a writer that another has taken over from


def socket_routes(sessions: Sessions, metrics: Metrics) -> APIRouter:
    router = APIRouter()

    async def refuse(socket: WebSocket, error: ProtocolError) -> None:
        metrics.errors.labels(error.code).inc()
        await _send(socket, as_json(error.document()))
        with suppress(WebSocketDisconnect, RuntimeError):
            await socket.close(_CLOSE_CODES.get(error.code, 4000 + error.status), error.code)

    async def write(socket: WebSocket, session: Session, writer: Connection) -> None:
        turn = Turn()
        await _send(socket, as_json(session.hello()))
        while (event := await socket.receive())["type"] == "websocket.receive":
            arrived, text = perf_counter(), event.get("text")
            try:
                if text is None:
                    reply = await session.take_bytes(event["bytes"], writer)
                else:
                    reply = await session.take_text(text, writer)
            except ProtocolError as error:
                if writer.ended.done():
                    return
                session.count_error()
                metrics.errors.labels(error.code).inc()
                reply = as_json(error.document())
            if not await _send(socket, reply):
                return
            await turn.spend(arrived)

    @router.websocket("/v1/sessions/{id}/stream")
    async def stream(socket: WebSocket, id: str) -> None:
        await socket.accept()
        try:
            session = sessions.get(id)
            if "resume" in socket.query_params:
                rule = "this server keeps no checkpoints; connect without it"
                raise bad_field("resume", socket.query_params["resume"], rule, "cannot_resume")
            writer = await session.join_as_writer()
        except ProtocolError as error:
            await refuse(socket, error)
            return
        if reason := await _until_ended(session, writer, write(socket, session, writer)):
            await refuse(socket, reason)

    @router.websocket("/v1/sessions/{id}/watch")
    async def watch(socket: WebSocket, id: str) -> None:
        await socket.accept()
        try:
            session = sessions.get(id)
        except ProtocolError as error:
            await refuse(socket, error)
            return
        binary = socket.query_params.get("binary") in ("true", "1")
        connection, watcher = session.join_as_watcher()
        relay = _relay(socket, session.hello(), watcher, binary)
        if reason := await _until_ended(session, connection, relay, _listen(socket)):
            await refuse(socket, reason)

    return router


async def _until_ended(
    session: Session, connection: Connection, *jobs: Coroutine[Any, Any, None]
) -> ProtocolError | None:
    """Run until a job stops or the session puts the connection out; give the session's reason."""
    tasks = [asyncio.create_task(job) for job in jobs]
    waited: list[asyncio.Future[Any]] = [connection.ended, *tasks]
    for task in tasks:  # at once, so that a writer who reconnects finds the place free
        task.add_done_callback(lambda _: session.leave(connection))
    try:
        for finished in (await asyncio.wait(waited, return_when=asyncio.FIRST_COMPLETED))[0]:
            finished.result()
    finally:
        for task in tasks:
            task.cancel()
    return connection.ended.result() if connection.ended.done() else None


async def _relay(socket: WebSocket, hello: dict[str, Any], watcher: Watcher, binary: bool) -> None:
    turn, sent = Turn(), await _send(socket, as_json(hello))
    while sent:
        result = await watcher.next()
        began, encode = perf_counter(), result.binary if binary else result.text
        sent = await _send(
            socket, await in_thread(encode) if result.nbytes > _LONG_RESULT else encode()
        )
        await turn.spend(began)


async def _listen(socket: WebSocket) -> None:
    """Wait for a watcher to go, telling it that it cannot write."""
    error = ProtocolError("read_only", "a watcher cannot send; use the session's /stream")
    while (await socket.receive())["type"] == "websocket.receive":
        await _send(socket, as_json(error.document()))


async def _send(socket: WebSocket, message: str | bytes) -> bool:
    """False if the client has gone."""
    try:
        await socket.send(
            {"type": "websocket.send", "text" if isinstance(message, str) else "bytes": message}
        )
    except (WebSocketDisconnect, RuntimeError):  # uvicorn raises the second once it has closed
        return False
    return True
