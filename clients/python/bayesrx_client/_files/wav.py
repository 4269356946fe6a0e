"""WAV, read and written in one pass, so that pipes work and sizes need not be right.

Libraries refuse or truncate what SDR programs write: repeated data chunks, and sizes left at zero.
"""

import struct
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

MAGICS = (b"RIFF", b"RF64")
_CHUNK, _FORMAT = struct.Struct("<4sI"), struct.Struct("<HHIIHH")
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_UNKNOWN_SIZE = 0xFFFF_FFFF
_COMPONENTS = {
    (_PCM, 8): "u8",
    (_PCM, 16): "i16_le",
    (_PCM, 24): "i32_le",  # widened as it is read
    (_PCM, 32): "i32_le",
    (_FLOAT, 32): "f32_le",
    (_FLOAT, 64): "f64_le",
}


@dataclass
class WavReader:
    """Two channels are I and Q, and one is a real signal."""

    stream: BinaryIO
    name: str
    length: int | None  # of the whole file, where that is known

    def __post_init__(self) -> None:
        self._position, self._long_size = 4, 0  # the magic has been read
        self._size: float = 0
        self._riff_size, kind = struct.unpack("<I4s", self._exactly(8))
        if kind != b"WAVE":
            raise ValueError(f"{self.name} is a RIFF file but not a WAV file")
        self.format = ""
        if not self._find_data() or not self.format:
            raise ValueError(
                f"{self.name} is a WAV file with no {'samples' if self.format else 'format'}"
            )

    def blocks(self, size: int) -> Iterator[bytes]:
        spare = b""
        while True:
            left = self._size
            while left and (data := self._read(int(min(left, size)))):
                left -= len(data)
                if self._bits == 24:
                    data = spare + data
                    whole = len(data) - len(data) % 3
                    triples, spare = (
                        np.frombuffer(data[:whole], np.uint8).reshape(-1, 3),
                        data[whole:],
                    )
                    data = np.pad(triples, ((0, 0), (1, 0))).tobytes()
                yield data
            if left:
                if left != np.inf and self.length is not None:
                    warnings.warn(
                        f"{self.name} is cut short: {left} bytes are missing", stacklevel=1
                    )
                return
            self._read(int(self._size) % 2)
            if not self._find_data():
                return

    def _find_data(self) -> bool:
        while len(header := self._read(_CHUNK.size, fully=True)) == _CHUNK.size:
            tag, size = _CHUNK.unpack(header)
            if tag == b"data":
                self._size = self._true_size(size)
                return True
            body = self._read(min(size, 64), fully=True)
            if tag == b"fmt ":
                self._read_format(body)
            elif tag == b"ds64" and len(body) >= 16:
                self._long_size = int.from_bytes(body[8:16], "little")
            rest = size + size % 2 - len(body)
            while rest and (skipped := self._read(min(rest, 1 << 20))):
                rest -= len(skipped)
        return False

    def _true_size(self, size: int) -> float:
        """Infinity where the samples run to the end: after a crash, past 4 GiB, or in a pipe."""
        if size == _UNKNOWN_SIZE and self._long_size:
            return self._long_size
        unfinished = size == 0 and self._riff_size + 8 <= self._position
        wrapped = self.length is not None and self.length > _UNKNOWN_SIZE
        streamed = size == _UNKNOWN_SIZE or (self.length is None and size >= 0x7FFF_0000)
        return np.inf if unfinished or wrapped or streamed else size

    def _read_format(self, body: bytes) -> None:
        if len(body) < _FORMAT.size:
            raise ValueError(f"{self.name} is cut off inside its WAV header")
        code, channels, self.sample_rate, _, _, self._bits = _FORMAT.unpack_from(body)
        if code == _EXTENSIBLE:
            code = int.from_bytes(body[24:26], "little")
        if (code, self._bits) not in _COMPONENTS:
            raise ValueError(
                f"{self.name} is WAV of type {code} with {self._bits} bits; save it as PCM or float"
            )
        if channels not in (1, 2):
            raise ValueError(
                f"{self.name} has {channels} channels; it must have 1, or 2 for I and Q"
            )
        self.format = "rc"[channels - 1] + _COMPONENTS[code, self._bits]

    def _exactly(self, size: int) -> bytes:
        if len(data := self._read(size, fully=True)) < size:
            raise ValueError(f"{self.name} is cut off inside its WAV header")
        return data

    def _read(self, size: int, fully: bool = False) -> bytes:
        data = self.stream.read(size)
        while fully and len(data) < size and (more := self.stream.read(size - len(data))):
            data += more
        self._position += len(data)
        return data


def header(sample_rate: int, channels: int, data_size: int | None) -> bytes:
    """For 16-bit samples. A size that is unknown, or past 4 GiB, reads as "to the end"."""
    known = data_size is not None and data_size + 36 < _UNKNOWN_SIZE
    size = data_size if known and data_size is not None else _UNKNOWN_SIZE
    frame = 2 * channels
    return b"".join(
        [
            _CHUNK.pack(b"RIFF", size + 36 if known else size) + b"WAVE",
            _CHUNK.pack(b"fmt ", _FORMAT.size),
            _FORMAT.pack(_PCM, channels, sample_rate, sample_rate * frame, frame, 16),
            _CHUNK.pack(b"data", size),
        ]
    )
