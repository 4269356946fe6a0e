"""One receiver with its counters, its writer and its watchers. It knows nothing of sockets."""

import asyncio
import base64
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from time import perf_counter
from typing import Any

import numpy as np

import bayesrx
from bayesrx_protocol.errors import ProtocolError, bad_field
from bayesrx_protocol.formats import Buffer, SampleFormat
from bayesrx_protocol.messages import Message, parse_message, parse_object
from bayesrx_protocol.results import Result
from bayesrx_service.latency import Latencies
from bayesrx_service.metrics import Metrics
from bayesrx_service.pacing import Cost, in_thread
from bayesrx_service.watcher import Watcher

_LONG_TEXT = 8_192  # characters that take about as long to parse as inline work may


@dataclass
class Counters:
    messages: int = 0
    samples: int = 0
    gaps: int = 0
    gap_samples: int = 0
    errors: int = 0


class Connection:
    """A writer's or a watcher's place in a session. `ended` gives the reason when it is put out."""

    def __init__(self) -> None:
        self.ended: asyncio.Future[ProtocolError] = asyncio.get_running_loop().create_future()
        self.leftover = b""  # the start of a sample that the last binary message cut off

    def end(self, reason: ProtocolError) -> None:
        if not self.ended.done():
            self.ended.set_result(reason)


@contextmanager
def config_errors() -> Iterator[None]:
    """Turn the library's refusal of a setting into the protocol's."""
    try:
        yield
    except bayesrx.ConfigError as error:
        places = {"sample_rate": "input.sample_rate", "outputs": "outputs"}
        field = places.get(error.field, f"receiver.{error.field}")
        raise ProtocolError("bad_config", str(error), field) from None


def check_format(receiver: bayesrx.Receiver, format: SampleFormat, field: str) -> None:
    """Refuse a format that is real where the receiver's stream is complex, or the reverse."""
    if receiver.signal not in (None, "complex" if format.is_complex else "real"):
        rule = f"this `{receiver.config.kind}` receiver takes {receiver.signal} samples"
        raise bad_field(field, format.name, rule, "bad_config")


class Session:
    """Everything here runs on the event loop, except the receiver's work, under `_lock`."""

    def __init__(
        self, id: str, receiver: bayesrx.Receiver, format: SampleFormat, metrics: Metrics
    ) -> None:
        self.id, self._receiver, self._format = id, receiver, format
        self._metrics = metrics.of(receiver.config.kind)
        self._lock = asyncio.Lock()
        self._costs = {True: Cost(), False: Cost()}  # for binary replies, and for text
        self._counters, self._latencies = Counters(), Latencies()
        self._generation, self._next_index = 0, receiver.next_index
        self._writer: Connection | None = None
        self._watchers: dict[Connection, Watcher] = {}
        self._deleted = False
        self._metrics.sessions.inc()

    def _request(self) -> dict[str, Any]:
        return {
            "receiver": self._receiver.config.model_dump(),
            "input": {"format": self._format.name, "sample_rate": self._receiver.sample_rate},
            "outputs": list(self._receiver.next_rows),
        }

    def describe(self) -> dict[str, Any]:
        return {
            "id": self.id,
            **self._request(),
            "next_index": self._next_index,
            "durable_index": 0,
            "generation": self._generation,
            "writer": self._writer is not None,
            "watchers": len(self._watchers),
            "counters": asdict(self._counters),
            "latency_us": self._latencies.summary(),
        }

    def hello(self) -> dict[str, Any]:
        rates = self._receiver.output_rates
        outputs = {
            name: {"dtype": dtype.base.str, "shape": dtype.shape, "rate": rates[name]}
            for name, dtype in self._receiver.output_dtypes.items()
        }
        return {
            "type": "hello",
            "next_index": self._next_index,
            "generation": self._generation,
            "outputs": outputs,
        }

    async def join_as_writer(self) -> Connection:
        async with self._lock:  # so that the hello counts any samples still being posted
            self._require_writer(None)
            self._writer = Connection()
            return self._writer

    def join_as_watcher(self) -> tuple[Connection, Watcher]:
        connection = Connection()
        self._watchers[connection] = Watcher()
        return connection, self._watchers[connection]

    def leave(self, connection: Connection) -> None:
        self._watchers.pop(connection, None)
        if self._writer is connection:
            self._writer = None

    def count_error(self) -> None:
        self._counters.errors += 1

    async def take_text(self, text: str | bytes, writer: Connection | None = None) -> str | bytes:
        """Answer a JSON message, from the writer or else posted."""
        arrived, is_complex = perf_counter(), self._format.is_complex

        def parse() -> Message:
            return parse_message(parse_object(text), is_complex)

        message = await in_thread(parse) if len(text) > _LONG_TEXT else parse()
        if writer and writer.leftover and (message.samples is not None or message.format):
            rule = f"the last binary message ended {len(writer.leftover)} bytes into a sample"
            raise ProtocolError("partial_sample", f"{rule}; send the rest of it first", "samples")
        count = message.gap if message.samples is None else len(message.samples)
        reply = await self._answer(
            lambda: message, None if message.flush else count, writer, False, arrived
        )
        if writer and message.gap:  # the rest of a cut-off sample was lost in it
            writer.leftover = b""
        return reply

    async def take_bytes(self, data: bytes, writer: Connection | None = None) -> str | bytes:
        """Answer samples in the session's format: in binary to the writer, as text if posted."""
        arrived, format = perf_counter(), self._format
        data = writer.leftover + data if writer else data
        count, extra = divmod(len(data), format.size)
        if extra and not writer:
            rule = f"it must hold whole {format.name} samples of {format.size} bytes"
            raise ProtocolError("partial_sample", f"`body` has {len(data)} bytes; {rule}", "body")
        whole: Buffer = memoryview(data)[: len(data) - extra]
        reply = await self._answer(
            lambda: Message(format.decode(whole)), count, writer, bool(writer), arrived
        )
        if writer:
            writer.leftover = data[len(whole) :]
        return reply

    async def _answer(
        self,
        read: Callable[[], Message],
        count: int | None,
        writer: Connection | None,
        binary: bool,
        arrived: float,
    ) -> str | bytes:
        cost = self._costs[binary]

        def work() -> tuple[Message, Result, str | bytes, float]:
            started = perf_counter()
            message = read()
            result = self._apply(message, arrived, started)
            reply = result.binary() if binary else result.text()
            return message, result, reply, perf_counter() - started

        async with self._lock:
            self._require_writer(writer)
            message, result, reply, seconds = (
                work() if cost.is_light(count) else await in_thread(work)
            )
            cost.record(count, seconds)
            self._record(message, result)
        return reply

    def _apply(self, message: Message, arrived: float, started: float) -> Result:
        receiver = self._receiver
        index, first = receiver.next_index, receiver.next_rows
        if message.index not in (None, index):
            raise bad_field("index", message.index, f"the next sample is {index}", "bad_index", 409)
        if message.format:
            check_format(receiver, message.format, "format")
            self._format = message.format
        if message.samples is not None and len(message.samples):
            outputs = self._unless_flushed(receiver.process, message.samples)
        elif message.gap:
            outputs = self._unless_flushed(receiver.skip, message.gap)
        elif message.flush:
            outputs = receiver.flush()
        else:
            outputs = {name: np.empty(0, dtype) for name, dtype in receiver.output_dtypes.items()}
        done = perf_counter()
        header = {
            "type": "result",
            "index": index,
            "count": receiver.next_index - index,
            "durable_index": 0,
            "first": first,
            "latency_us": {
                "queue": int((started - arrived) * 1e6),
                "compute": int((done - started) * 1e6),
                "total": int((done - arrived) * 1e6) + 1,
            },
        }
        if message.tag is not None:
            header["tag"] = message.tag
        return Result(header, outputs)

    def _unless_flushed(
        self, call: Callable[[Any], dict[str, Any]], argument: object
    ) -> dict[str, Any]:
        if self._receiver.flushed:
            rule = "the stream was flushed; reset the session to send more samples"
            raise ProtocolError("flushed", rule, "samples", 409)
        return call(argument)

    def _record(self, message: Message, result: Result) -> None:
        count, latency = result.header["count"], result.header["latency_us"]["total"]
        self._next_index += count
        self._counters.messages += 1
        if message.gap:
            self._counters.gaps += 1
            self._counters.gap_samples += count
            self._metrics.gap_samples.inc(count)
        else:
            self._counters.samples += count
            self._metrics.samples.inc(count)
        self._latencies.add(latency)
        self._metrics.latency.observe(latency * 1e-6)
        for watcher in self._watchers.values():
            watcher.offer(result)

    def _require_writer(self, writer: Connection | None) -> None:
        if writer and writer.ended.done():
            raise writer.ended.result()
        if self._deleted:
            raise _deletion()
        if self._writer is not writer:
            raise ProtocolError("busy", "another writer is connected to this session", "id", 409)

    async def retune(self, changes: dict[str, Any]) -> None:
        async with self._lock:
            with config_errors():
                await in_thread(self._receiver.retune, changes)
            self._costs = {True: Cost(), False: Cost()}

    async def reset(self) -> None:
        async with self._lock:
            await in_thread(self._receiver.reset)
            self._generation, self._next_index = self._generation + 1, 0
            self._costs = {True: Cost(), False: Cost()}
            if self._writer:
                self._writer.end(ProtocolError("reset", "the session was reset", status=410))
                self._writer = None

    async def snapshot(self) -> dict[str, Any]:
        """A request that makes a copy of this session."""
        async with self._lock:
            blob = await in_thread(self._receiver.snapshot)
            return {**self._request(), "snapshot": base64.b64encode(blob).decode()}

    def close(self) -> None:
        self._deleted = True
        self._metrics.sessions.dec()
        for connection in filter(None, [self._writer, *self._watchers]):
            connection.end(_deletion())


def _deletion() -> ProtocolError:
    return ProtocolError("deleted", "the session was deleted", "id", 404)
