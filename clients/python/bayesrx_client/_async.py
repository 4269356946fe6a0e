"""The asyncio client. It mirrors the blocking one, whose methods carry the documentation."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Generator, Iterable, Mapping
from typing import Any, Self, TypeVar

import httpx
from websockets.asyncio.client import ClientConnection
from websockets.asyncio.client import connect as open_socket

from bayesrx_client import _steps as steps
from bayesrx_client._exchange import BUFFER_BYTES, RETRY_SECONDS, Config, Exchange
from bayesrx_client._http import ServiceError, answer, http_options, json_body, reaching
from bayesrx_client._remote import RemoteReceiver
from bayesrx_client._samples import Rows, Samples

T = TypeVar("T")


class AsyncReceiver(RemoteReceiver):
    """A session on a service, made by `connect_async`. Use it from one task at a time."""

    def __init__(self, exchange: Exchange) -> None:
        super().__init__(exchange)
        self._http = httpx.AsyncClient(**http_options(exchange.headers))
        self._socket: ClientConnection | None = None

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if not self.id:
            try:
                await self._do(self._exchange.create())
            except BaseException:
                await self.close()
                raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def process(self, samples: Samples) -> Rows:
        return await self._do(self._exchange.call(self._exchange.samples(samples)))

    async def stream(
        self, blocks: Iterable[Samples] | AsyncIterable[Samples]
    ) -> AsyncIterator[Rows]:
        await self._do(self._exchange.settle())
        async for block in blocks if isinstance(blocks, AsyncIterable) else _as_async(blocks):
            await self._do(self._exchange.ahead(block))
            for rows in self._finished():
                yield rows
        await self._do(self._exchange.drain())
        for rows in self._finished():
            yield rows

    async def skip(self, count: int) -> Rows:
        return await self._do(self._exchange.call(self._exchange.gap(count)))

    async def flush(self) -> Rows:
        return await self._do(self._exchange.call(self._exchange.flush()))

    async def retune(self, changes: Mapping[str, Any]) -> None:
        await self._do(self._exchange.retune(changes))

    async def reset(self) -> None:
        await self._do(self._exchange.reset())

    async def close(self) -> None:
        if self._socket:
            await self._socket.close()
        if not self._http.is_closed:
            await self._do(self._exchange.delete())
        await self._http.aclose()

    async def _do(self, plan: steps.Plan[T]) -> T:
        with self._carrying_out(plan) as progress:
            while (step := progress.next_step()) is not None:
                try:
                    progress.outcome = await self._step(step)
                except (ConnectionError, ServiceError) as error:
                    progress.outcome = error
            return progress.result

    async def _step(self, step: steps.Step) -> Any:
        with reaching(self._exchange.url):
            match step:
                case steps.Send(message):
                    assert self._socket
                    async with asyncio.timeout(self._send_seconds):
                        return await self._socket.send(message)
                case steps.Receive(seconds):
                    assert self._socket
                    try:
                        async with asyncio.timeout(seconds):
                            return await self._socket.recv()
                    except TimeoutError:
                        return None
                case steps.Open(url, seconds):
                    return await self._open(url, seconds)
                case steps.Sleep(seconds):
                    return await asyncio.sleep(seconds)
                case steps.Request(method, url, document, seconds):
                    body = json_body(document)
                    response = await self._http.request(method, url, timeout=seconds, **body)
        return answer(response)

    async def _open(self, url: str, seconds: float) -> None:
        if self._socket:
            self._socket.transport.abort()
        headers, self._send_seconds = self._exchange.headers, seconds
        self._socket = await open_socket(url, additional_headers=headers, **steps.SOCKET_OPTIONS)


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
    token: str | None = None,
    retry_seconds: float = RETRY_SECONDS,
    buffer_bytes: int = BUFFER_BYTES,
) -> AsyncReceiver:
    """As `connect`. Use the result with `async with`, or await it and `close` it later."""
    options = format, token, retry_seconds, buffer_bytes
    return AsyncReceiver(Exchange(url, config, sample_rate, outputs, *options))
