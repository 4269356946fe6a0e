"""The blocking client."""

import math
import socket
import struct
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any, Self, TypeVar

import httpx
from websockets.sync.client import connect as open_socket

from bayesrx_client import _steps as steps
from bayesrx_client._exchange import BUFFER_BYTES, RETRY_SECONDS, Config, Exchange
from bayesrx_client._http import ServiceError, answer, http_options, json_body, reaching
from bayesrx_client._remote import RemoteReceiver
from bayesrx_client._samples import Rows, Samples

T = TypeVar("T")


class Receiver(RemoteReceiver):
    """A session on a service, made by `connect`. Closing it deletes the session."""

    def __init__(self, exchange: Exchange) -> None:
        super().__init__(exchange)
        self._http, self._connection = httpx.Client(**http_options(exchange.headers)), ExitStack()
        try:
            self._do(exchange.create())
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def process(self, samples: Samples) -> Rows:
        """Send any number of samples, in pipelined blocks, and return the rows that are ready."""
        return self._do(self._exchange.call(self._exchange.samples(samples)))

    def stream(self, blocks: Iterable[Samples]) -> Iterator[Rows]:
        """Give `process(block)` for each block, sending ahead of the replies."""
        self._do(self._exchange.settle())
        for block in blocks:
            self._do(self._exchange.ahead(block))
            yield from self._finished()
        self._do(self._exchange.drain())
        yield from self._finished()

    def skip(self, count: int) -> Rows:
        """Say that `count` samples were lost."""
        return self._do(self._exchange.call(self._exchange.gap(count)))

    def flush(self) -> Rows:
        """End the stream, and return the rows that were held back."""
        return self._do(self._exchange.call(self._exchange.flush()))

    def retune(self, changes: Mapping[str, Any]) -> None:
        """Change some settings, from the next sample on."""
        self._do(self._exchange.retune(changes))

    def reset(self) -> None:
        """Start over at sample 0."""
        self._do(self._exchange.reset())

    def close(self) -> None:
        """Delete the session, unless another writer has taken it over."""
        self._connection.close()
        if not self._http.is_closed:
            self._do(self._exchange.delete())
        self._http.close()

    def _do(self, plan: steps.Plan[T]) -> T:
        with self._carrying_out(plan) as progress:
            while (step := progress.next_step()) is not None:
                try:
                    progress.outcome = self._step(step)
                except (ConnectionError, ServiceError) as error:
                    progress.outcome = error
            return progress.result

    def _step(self, step: steps.Step) -> Any:
        with reaching(self._exchange.url):
            match step:
                case steps.Send(message):
                    return self._socket.send(message)
                case steps.Receive(seconds):
                    try:
                        return self._socket.recv(seconds)
                    except TimeoutError:
                        return None
                case steps.Open(url, seconds):
                    return self._open(url, seconds)
                case steps.Sleep(seconds):
                    return time.sleep(seconds)
                case steps.Request(method, url, document, seconds):
                    response = self._http.request(
                        method, url, timeout=seconds, **json_body(document)
                    )
        return answer(response)

    def _open(self, url: str, seconds: float) -> None:
        # The old one may be to a node that is stuck, whose goodbye is not worth waiting for.
        threading.Thread(target=self._connection.pop_all().close, daemon=True).start()
        headers = self._exchange.headers
        opening = open_socket(url, additional_headers=headers, **steps.SOCKET_OPTIONS)
        self._socket = self._connection.enter_context(opening)
        whole = math.ceil(min(seconds, 1e6))
        limit = (
            struct.pack("@L", whole * 1000)
            if sys.platform == "win32"
            else struct.pack("@ll", whole, 0)
        )
        self._socket.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, limit)


def connect(
    url: str,
    config: Config,
    sample_rate: float = 1.0,
    outputs: Iterable[str] | None = None,
    *,
    format: str | None = None,
    token: str | None = None,
    retry_seconds: float = RETRY_SECONDS,
    buffer_bytes: int = BUFFER_BYTES,
) -> Receiver:
    """Make a session, with the arguments of `bayesrx.create`.

    Samples go at the precision given. With `format`, such as "cu8", they are a radio's own bytes
    or integers, and go as they are. `token` is by default BAYESRX_TOKEN. After a lost connection
    it tries to resume for `retry_seconds`, from up to `buffer_bytes` of samples that it keeps.
    """
    options = format, token, retry_seconds, buffer_bytes
    return Receiver(Exchange(url, config, sample_rate, outputs, *options))
