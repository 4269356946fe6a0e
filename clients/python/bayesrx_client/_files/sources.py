"""Where samples come from: a raw or WAV file, or standard input."""

import stat
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import fstat
from pathlib import Path
from typing import BinaryIO

from bayesrx_client._files import names, wav
from bayesrx_protocol.formats import SampleFormat, sample_format

_BLOCK_BYTES = 1 << 18


@dataclass(frozen=True)
class Source:
    format: SampleFormat
    sample_rate: float | None
    samples: int | None  # roughly, for showing progress
    blocks: Iterator[bytes | int]  # whole samples in `format`, or a count of lost ones
    center_hz: float | None = None


@contextmanager
def open_source(
    name: str,
    format: str | None = None,
    sample_rate: float | None = None,
    channel: int | None = None,
) -> Iterator[Source]:
    """`format` and `sample_rate` supply or overrule what the source says."""
    path, label = Path(name), "standard input" if name == "-" else name
    given = None if format is None else sample_format(format, "--format")
    # Unbuffered, so that a live pipe's samples are passed on as they come.
    with open(sys.stdin.fileno() if name == "-" else path, "rb", 0, closefd=name != "-") as stream:
        status = fstat(stream.fileno())
        length = status.st_size if stat.S_ISREG(status.st_mode) else None
        magic = b""
        while len(magic) < 4 and (more := stream.read(4 - len(magic))):
            magic += more
        rate: float | None
        if magic in wav.MAGICS:
            reader = wav.WavReader(stream, label, length)
            own, rate, blocks = reader.format, reader.sample_rate, reader.blocks(_BLOCK_BYTES)
        elif path.suffix.lower() == ".wav" and given is None:
            raise ValueError(f"{label} has no WAV header; if it is raw samples, give --format")
        else:
            own, rate, blocks = (
                names.format_in(path) or "",
                names.rate_in(path),
                _raw(magic, stream),
            )
        if not (given or own):
            raise ValueError(
                f"the format of {label} is not known; give --format, such as cu8 or cf32_le"
            )
        chosen = given or sample_format(own)
        rate = rate if sample_rate is None else sample_rate
        yield Source(
            chosen, rate, length and length // chosen.size, whole_samples(blocks, chosen, label)
        )


def _raw(start: bytes, stream: BinaryIO) -> Iterator[bytes]:
    yield start + stream.read(_BLOCK_BYTES - len(start))
    while data := stream.read(_BLOCK_BYTES):
        yield data


def whole_samples(
    blocks: Iterable[bytes | int], format: SampleFormat, label: str
) -> Iterator[bytes | int]:
    spare, empty = b"", True
    for block in blocks:
        if isinstance(block, int):
            yield block + bool(spare)  # the sample that the gap cut is lost too
            spare = b""
            continue
        data = spare + block
        end = len(data) - len(data) % format.size
        spare = data[end:]
        if end:
            empty = False
            yield data[:end]
    if empty:
        raise ValueError(f"{label} holds no samples")
    if spare:
        warnings.warn(
            f"{label} ends {len(spare)} bytes into a sample, which is left out", stacklevel=1
        )
