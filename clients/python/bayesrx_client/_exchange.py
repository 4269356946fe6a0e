"""The client's side of the protocol, with no I/O. The sync and async clients both drive it."""

import numbers
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import httpx
import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel
from pydantic_core import to_json
from websockets.exceptions import ConcurrencyError, WebSocketException

from bayesrx_protocol import decode_reply
from bayesrx_protocol.formats import FORMATS, Array, Buffer, SampleFormat, sample_format
from bayesrx_protocol.messages import MAX_GAP

Rows = dict[str, Array]
Samples = ArrayLike | Buffer
Config = Mapping[str, Any] | BaseModel
Wire = str | Buffer

WINDOW = 8  # messages sent ahead of their replies
_BLOCK = 1 << 15  # samples in a message
_ANY_KIND = FORMATS["rf32_le"]  # every receiver takes it, until the samples show their own

HTTP_OPTIONS: dict[str, Any] = {"timeout": 60, "trust_env": False}
SOCKET_OPTIONS: dict[str, Any] = {
    "compression": None,
    "max_size": None,
    "max_queue": None,  # `WINDOW` bounds it; always reading means that a send cannot deadlock
    "proxy": None,
    "ping_timeout": None,  # a pong waits behind the samples
    "open_timeout": 60,
}


class ServiceError(ValueError):
    """The service refused something. `code` is for programs, and `field` names the cause."""

    def __init__(self, message: str, code: str = "", field: str | None = None) -> None:
        super().__init__(message)
        self.code, self.field = code, field


def _refusal(document: Mapping[str, Any]) -> ServiceError:
    return ServiceError(document["message"], document["code"], document.get("field"))


def service_url(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError(f"`url` is {url!r}; it must be like http://127.0.0.1:8750")
    return url.rstrip("/")


@contextmanager
def reaching(url: str) -> Iterator[None]:
    """Give every failure of the network one type, and a message that says what to do."""
    try:
        yield
    except ConcurrencyError:
        raise RuntimeError("a receiver takes one call at a time") from None
    except (httpx.ConnectError, httpx.InvalidURL) as error:
        raise ConnectionError(
            f"cannot reach {url} ({error}); is `bayesrx serve` running there?"
        ) from None
    except (httpx.TransportError, WebSocketException, OSError) as error:
        raise ConnectionError(f"lost {url} ({error}); check the service, and start again") from None


def answer(response: httpx.Response) -> Any:
    """A response's JSON, or the refusal in it."""
    try:
        document = response.json()
        if response.is_success:
            return document
        refusal = _refusal(document)
    except (ValueError, KeyError, TypeError):
        said = f"{response.url} answered {response.status_code}"
        refusal = ServiceError(f"{said}, and not as a bayesrx service would", "bad_reply")
    raise refusal


def json_body(document: object) -> dict[str, Any]:
    """Arguments for httpx. Typed configs and NumPy's numbers are welcome in the document."""
    content = to_json(document, fallback=lambda value: value.item())
    return {"content": content, "headers": {"content-type": "application/json"}}


class Exchange:
    """Turns calls into messages, and replies into each call's rows."""

    def __init__(
        self,
        url: str,
        config: Config,
        sample_rate: float,
        outputs: Iterable[str] | None,
        format: str | None,
    ) -> None:
        self.url = service_url(url)
        self._fixed = None if format is None else sample_format(format)
        self._format = self._fixed or _ANY_KIND
        self.request = {
            "receiver": config if isinstance(config, BaseModel) else dict(config),
            "input": {"format": self._format.name, "sample_rate": sample_rate},
            "outputs": outputs if outputs is None or isinstance(outputs, str) else list(outputs),
        }
        self.id = ""
        self.output_rates: dict[str, float] = {}
        self.output_dtypes: dict[str, np.dtype[Any]] = {}
        self.next_index = 0
        self.latency_us: dict[str, int] = {}
        self.awaited: deque[tuple[bool, SampleFormat | None]] = deque()  # ends a call; new format
        self._parts: list[Rows] = []

    @property
    def session_url(self) -> str:
        return f"{self.url}/v1/sessions/{self.id}"

    @property
    def stream_url(self) -> str:
        return f"ws{self.session_url.removeprefix('http')}/stream"

    def greet(self, message: str | bytes) -> None:
        hello = decode_reply(message)
        if hello["type"] == "error":
            raise _refusal(hello)
        self.awaited.clear()
        self.next_index, self._parts = hello["next_index"], []
        for name, output in hello["outputs"].items():
            self.output_rates[name] = output["rate"]
            self.output_dtypes[name] = np.dtype((output["dtype"], tuple(output["shape"])))

    def samples(self, samples: Samples) -> Iterator[Wire | None]:
        """One call's messages. None means: wait for every reply before going on."""
        format, data = self._encode(samples)
        if format is not self._format:
            self.awaited.append((False, format))
            yield to_json({"type": "format", "format": format.name}).decode()
            yield None  # were it refused, the samples would be misread
        step = _BLOCK * format.size
        for start in range(0, max(len(data), 1), step):
            self.awaited.append((start + step >= len(data), None))
            yield data[start : start + step]

    def gap(self, count: int) -> Iterator[Wire | None]:
        if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 0:
            raise ValueError(f"`count` is {count!r}; it must be a whole number, 0 or more")
        step = MAX_GAP // 16
        for start in range(0, max(count, 1), step):
            self.awaited.append((start + step >= count, None))
            yield f'{{"type":"gap","count":{min(step, count - start)}}}'

    def flush(self) -> Iterator[Wire | None]:
        self.awaited.append((True, None))
        yield '{"type":"flush"}'

    def receive(self, message: str | bytes) -> Rows | None:
        """Take the oldest awaited reply. If it ends a call, give that call's rows."""
        (last, format), reply = self.awaited.popleft(), decode_reply(message)
        if reply["type"] == "error":
            raise _refusal(reply)
        self._format = format or self._format
        self.next_index, self.latency_us = reply["index"] + reply["count"], reply["latency_us"]
        rows = reply["outputs"]
        if isinstance(message, str):
            rows = {
                name: _from_json(rows[name], dtype) for name, dtype in self.output_dtypes.items()
            }
        self._parts.append(rows)
        if not last:
            return None
        parts, self._parts = self._parts, []
        return {name: np.concatenate([part[name] for part in parts]) for name in rows}

    def keep(self, rows: Rows) -> None:
        """Hold rows whose caller has gone, and give them with the next call's."""
        self._parts.append(rows)

    def _encode(self, samples: Samples) -> tuple[SampleFormat, memoryview]:
        if isinstance(samples, bytes | bytearray | memoryview):
            if self._fixed is None:
                raise ValueError("`samples` are bytes; give `connect` their `format`")
            return self._fixed, memoryview(samples).cast("B")
        block, fixed = np.asarray(samples), self._fixed
        if block.dtype.kind not in "iufc":
            raise ValueError(f"`samples` has dtype {block.dtype}; they must be numbers")
        if fixed and fixed.component.kind != "f":
            own = block.dtype.newbyteorder("=") == fixed.component.newbyteorder("=")
            if block.size and not (own and block.shape[1:] in ((), (1 + fixed.is_complex,))):
                rule = f"`format` is {fixed.name}, so they must be a row of {fixed.component.name}"
                raise ValueError(
                    f"`samples` have dtype {block.dtype} and shape {block.shape}; {rule}"
                )
            return fixed, memoryview(block.astype(fixed.component, copy=False).tobytes())
        if block.ndim != 1:
            rule = "their shape must be (n,), with I and Q joined as complex numbers"
            raise ValueError(f"`samples` has shape {block.shape}; {rule}")
        is_complex = block.dtype.kind == "c"
        if not np.isfinite(block).any():  # missing samples fit any format
            return self._format, memoryview(self._format.encode(np.full(len(block), np.nan)))
        if fixed and fixed.is_complex != is_complex:
            raise ValueError(f"`samples` have dtype {block.dtype}, but `format` is {fixed.name}")
        single = block.dtype.kind in "fc" and block.real.dtype.itemsize == 4
        format = fixed or FORMATS[f"{'c' if is_complex else 'r'}f{32 if single else 64}_le"]
        return format, memoryview(format.encode(block))


def _from_json(values: list[Any], dtype: np.dtype[Any]) -> Array:
    if dtype.base.kind == "c":
        return (
            np.array(values, np.float64)
            .reshape(-1)
            .view(np.complex128)
            .astype(dtype.base)
            .reshape(-1, *dtype.shape)
        )
    return np.array(values, dtype.base).reshape(-1, *dtype.shape)


class RemoteReceiver:
    """What the two clients show of their session."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange

    @property
    def id(self) -> str:
        """The session's id."""
        return self._exchange.id

    @property
    def output_rates(self) -> dict[str, float]:
        """Each output's rows per second."""
        return dict(self._exchange.output_rates)

    @property
    def output_dtypes(self) -> dict[str, np.dtype[Any]]:
        """The type of one row of each output."""
        return dict(self._exchange.output_dtypes)

    @property
    def next_index(self) -> int:
        """How many samples the service has answered for."""
        return self._exchange.next_index

    @property
    def latency_us(self) -> dict[str, int]:
        """The service's `queue`, `compute` and `total` times for the last message."""
        return dict(self._exchange.latency_us)
