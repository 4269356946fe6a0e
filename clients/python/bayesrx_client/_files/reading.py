"""What the readers of every container share."""

import io
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Protocol


class Frames(Protocol):
    """A frame is one sample of every channel."""

    def read(self, count: int) -> bytes | int:
        """Up to `count` whole frames, or how many are lost here. Empty at the end."""

    def skip(self, count: int) -> None: ...


@dataclass(frozen=True)
class Contents:
    container: str
    frames: Frames
    format: str  # of one channel
    channels: int = 1
    count: int | None = None  # of frames
    sample_rate: float | None = None
    center_hz: float | None = None
    paired: bool = True  # whether two real channels are I and Q


class Stream:
    """A file or a pipe, in which one can look ahead and skip."""

    def __init__(self, file: IO[bytes], label: str, length: int | None) -> None:
        self.file, self.label, self.length = file, label, length  # a pipe has no length
        self.position, self._ahead = 0, b""

    def read(self, size: int = 1 << 16, /) -> bytes:
        """What has come, up to `size` bytes."""
        if self._ahead:
            data, self._ahead = self._ahead[:size], self._ahead[size:]
        else:
            try:
                data = getattr(self.file, "read1", self.file.read)(size)
            except EOFError:  # a compressed file that is cut short
                data = b""
        self.position += len(data)
        return data

    def take(self, size: int) -> bytes:
        """`size` bytes, unless it ends first."""
        data = b""
        while len(data) < size and (more := self.read(size - len(data))):
            data += more
        return data

    def peek(self, size: int) -> bytes:
        data = self.take(size)
        self._ahead = data + self._ahead
        self.position -= len(data)
        return data

    def move_to(self, position: int) -> None:
        """In a pipe, only forwards."""
        if self.length is not None:
            position = min(position, self.length)
            self.file.seek(position - self.position - len(self._ahead), io.SEEK_CUR)
            self.position, self._ahead = position, b""
        while self.position < position and self.read(min(position - self.position, 1 << 20)):
            pass


@dataclass(frozen=True)
class Span:
    """A run of samples in a stream, in bytes."""

    start: int
    size: float = math.inf
    lost: int = 0  # frames, just before it


@dataclass
class SpanFrames:
    """Frames of `size` bytes, from one span after another."""

    stream: Stream
    spans: Iterator[Span]
    size: int
    convert: Callable[[bytes], bytes] = bytes

    def __post_init__(self) -> None:
        self._left: float = 0
        self._spare, self._empty = b"", True

    def read(self, count: int) -> bytes | int:
        data = self._spare
        while len(data) < self.size:
            if self._left:
                more = self.stream.read(int(min(self._left, count * self.size - len(data))))
                data += more
                if not more and self._left != math.inf:
                    warn_cut(self.stream.label, f"{self._left} bytes")
                    data, self.spans = b"", iter(())
                self._left = self._left - len(more) if more else 0
            elif (span := self._next()) is None:
                if data and not self._empty:
                    warn_split(self.stream.label, len(data))
                self._spare = b""
                return b""
            elif span.lost:
                self._spare = b""
                return span.lost
        end = len(data) - len(data) % self.size
        self._spare, self._empty = data[end:], False
        return self.convert(data[:end])

    def skip(self, count: int) -> None:
        wanted = count * self.size
        while wanted and (self._left or self._next()):
            step = int(min(wanted, self._left))
            self.stream.move_to(self.stream.position + step)
            wanted, self._left = wanted - step, self._left - step

    def _next(self) -> Span | None:
        if span := next(self.spans, None):
            self.stream.move_to(span.start)
            self._left = span.size
        return span


def warn_cut(label: str, missing: str) -> None:
    warnings.warn(f"{label} is cut short: {missing} are missing", stacklevel=1)


def warn_split(label: str, spare: int) -> None:
    warnings.warn(f"{label} ends {spare} bytes into a sample, which is left out", stacklevel=1)
