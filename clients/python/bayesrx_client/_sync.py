"""The blocking client."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import Any, Self

import httpx
from websockets.sync.client import connect as open_socket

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


class Receiver(RemoteReceiver):
    """A session on a service, made by `connect`. Closing it deletes the session."""

    def __init__(self, exchange: Exchange) -> None:
        super().__init__(exchange)
        self._http, self._connection = httpx.Client(**_exchange.HTTP_OPTIONS), ExitStack()
        try:
            exchange.id = self._request("POST", f"{exchange.url}/v1/sessions", exchange.request)[
                "id"
            ]
            self._open()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def process(self, samples: Samples) -> Rows:
        """Send any number of samples, in pipelined blocks, and return the rows that are ready."""
        return self._call(self._exchange.samples(samples))

    def stream(self, blocks: Iterable[Samples]) -> Iterator[Rows]:
        """Give `process(block)` for each block, sending ahead of the replies."""
        self._settle()
        for block in blocks:
            yield from self._send(self._exchange.samples(block))
            yield from self._receive(0, wait=False)  # a slow source must not hold back what is here
        yield from self._receive(0)

    def skip(self, count: int) -> Rows:
        """Say that `count` samples were lost."""
        return self._call(self._exchange.gap(count))

    def flush(self) -> Rows:
        """End the stream, and return the rows that were held back."""
        return self._call(self._exchange.flush())

    def retune(self, changes: Mapping[str, Any]) -> None:
        """Change some settings, from the next sample on."""
        self._settle()
        self._request("PATCH", self._exchange.session_url, {"receiver": dict(changes)})

    def reset(self) -> None:
        """Start over at sample 0."""
        self._settle()
        self._connection.close()
        self._request("POST", f"{self._exchange.session_url}/reset", {})
        self._open()

    def close(self) -> None:
        """Delete the session."""
        self._connection.close()
        if self.id and not self._http.is_closed:
            with suppress(httpx.TransportError):  # a service that is gone holds no session
                self._http.delete(self._exchange.session_url)
        self._http.close()

    def _request(self, method: str, url: str, document: object) -> Any:
        with _exchange.reaching(self._exchange.url):
            return _exchange.answer(
                self._http.request(method, url, **_exchange.json_body(document))
            )

    def _open(self) -> None:
        with _exchange.reaching(self._exchange.url):
            opening = open_socket(self._exchange.stream_url, **_exchange.SOCKET_OPTIONS)
            self._socket = self._connection.enter_context(opening)
            self._exchange.greet(self._socket.recv())

    def _call(self, messages: Iterator[Wire | None]) -> Rows:
        self._settle()
        [rows] = [*self._send(messages), *self._receive(0)]
        return rows

    def _send(self, messages: Iterator[Wire | None]) -> Iterator[Rows]:
        for message in messages:
            if message is not None:
                with _exchange.reaching(self._exchange.url):
                    self._socket.send(message)
            yield from self._receive(0 if message is None else _exchange.WINDOW)

    def _receive(self, leaving: int, wait: bool = True) -> Iterator[Rows]:
        while len(self._exchange.awaited) > leaving:
            with _exchange.reaching(self._exchange.url):
                try:
                    message = self._socket.recv(None if wait else 0)
                except TimeoutError:
                    return
            if (rows := self._exchange.receive(message)) is not None:
                yield rows

    def _settle(self) -> None:
        """Read the replies to a call that was refused or abandoned part of the way."""
        while self._exchange.awaited:
            with suppress(ServiceError):
                for rows in self._receive(0):
                    self._exchange.keep(rows)


def connect(
    url: str,
    config: Config,
    sample_rate: float = 1.0,
    outputs: Iterable[str] | None = None,
    *,
    format: str | None = None,
) -> Receiver:
    """Make a session, with the arguments of `bayesrx.create`.

    Samples go at the precision given. With `format`, such as "cu8", they are a radio's own bytes
    or integers, and go as they are.
    """
    return Receiver(Exchange(url, config, sample_rate, outputs, format))
