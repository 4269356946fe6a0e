"""The asyncio client. It mirrors the blocking one, whose methods carry the documentation."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Generator, Iterable, Iterator, Mapping
from contextlib import AsyncExitStack, suppress
from typing import Any, Self

import httpx
from websockets.asyncio.client import connect as open_socket

from bayesrx_client import _exchange
from bayesrx_client._exchange import (
    Config,
    Exchange,
    RemoteReceiver,
    Rows,
    Samples,
    ServiceError,
    Wire,
)


class AsyncReceiver(RemoteReceiver):
    """A session on a service, made by `connect_async`. Use it from one task at a time."""

    def __init__(self, exchange: Exchange) -> None:
        super().__init__(exchange)
        self._http, self._connection = httpx.AsyncClient(**_exchange.HTTP_OPTIONS), AsyncExitStack()

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        exchange = self._exchange
        if not exchange.id:
            try:
                session = await self._request(
                    "POST", f"{exchange.url}/v1/sessions", exchange.request
                )
                exchange.id = session["id"]
                await self._open()
            except BaseException:
                await self.close()
                raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def process(self, samples: Samples) -> Rows:
        return await self._call(self._exchange.samples(samples))

    async def stream(
        self, blocks: Iterable[Samples] | AsyncIterable[Samples]
    ) -> AsyncIterator[Rows]:
        await self._settle()
        async for block in blocks if isinstance(blocks, AsyncIterable) else _as_async(blocks):
            async for rows in self._send(self._exchange.samples(block)):
                yield rows
            async for rows in self._receive(0, wait=False):
                yield rows
        async for rows in self._receive(0):
            yield rows

    async def skip(self, count: int) -> Rows:
        return await self._call(self._exchange.gap(count))

    async def flush(self) -> Rows:
        return await self._call(self._exchange.flush())

    async def retune(self, changes: Mapping[str, Any]) -> None:
        await self._settle()
        await self._request("PATCH", self._exchange.session_url, {"receiver": dict(changes)})

    async def reset(self) -> None:
        await self._settle()
        await self._connection.aclose()
        await self._request("POST", f"{self._exchange.session_url}/reset", {})
        await self._open()

    async def close(self) -> None:
        await self._connection.aclose()
        if self.id and not self._http.is_closed:
            with suppress(httpx.TransportError):
                await self._http.delete(self._exchange.session_url)
        await self._http.aclose()

    async def _request(self, method: str, url: str, document: object) -> Any:
        with _exchange.reaching(self._exchange.url):
            return _exchange.answer(
                await self._http.request(method, url, **_exchange.json_body(document))
            )

    async def _open(self) -> None:
        with _exchange.reaching(self._exchange.url):
            opening = open_socket(self._exchange.stream_url, **_exchange.SOCKET_OPTIONS)
            self._socket = await self._connection.enter_async_context(opening)
            self._exchange.greet(await self._socket.recv())

    async def _call(self, messages: Iterator[Wire | None]) -> Rows:
        await self._settle()
        [rows] = [r async for r in self._send(messages)] + [r async for r in self._receive(0)]
        return rows

    async def _send(self, messages: Iterator[Wire | None]) -> AsyncIterator[Rows]:
        for message in messages:
            if message is not None:
                with _exchange.reaching(self._exchange.url):
                    await self._socket.send(message)
            async for rows in self._receive(0 if message is None else _exchange.WINDOW):
                yield rows

    async def _receive(self, leaving: int, wait: bool = True) -> AsyncIterator[Rows]:
        while len(self._exchange.awaited) > leaving:
            with _exchange.reaching(self._exchange.url):
                try:
                    async with asyncio.timeout(None if wait else 0):
                        message = await self._socket.recv()
                except TimeoutError:
                    return
            if (rows := self._exchange.receive(message)) is not None:
                yield rows

    async def _settle(self) -> None:
        while self._exchange.awaited:
            with suppress(ServiceError):
                async for rows in self._receive(0):
                    self._exchange.keep(rows)


async def _as_async(blocks: Iterable[Samples]) -> AsyncIterator[Samples]:
    for block in blocks:
        yield block


def connect_async(
    url: str,
    config: Config,
    sample_rate: float = 1.0,
    outputs: Iterable[str] | None = None,
    *,
    format: str | None = None,
) -> AsyncReceiver:
    """As `connect`. Use the result with `async with`, or await it and `close` it later."""
    return AsyncReceiver(Exchange(url, config, sample_rate, outputs, format))
