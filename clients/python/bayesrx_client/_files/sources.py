"""Where samples come from: a recording in any container, or standard input."""

import shutil
import stat
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from os import fstat
from pathlib import Path

import numpy as np

from bayesrx_client._files import names, npy, sigmf, sigmf_files, table, wav
from bayesrx_client._files.reading import Contents, Span, SpanFrames, Stream, warn_split
from bayesrx_protocol.formats import FORMATS, SampleFormat, sample_format

_BLOCK_BYTES = 1 << 18
_SOUND_MAGICS = (b"fLaC", b"OggS", b"RIFX")
_SOUND_ENDINGS = (".flac", ".ogg", ".oga", ".opus")


@dataclass(frozen=True)
class Source:
    format: SampleFormat
    sample_rate: float | None
    samples: int | None  # without lost ones; a compressed file that is cut short has fewer
    blocks: Iterator[bytes | int]  # whole samples in `format`, or a count of lost ones
    center_hz: float | None = None
    container: str = "raw"
    channels: int = 1  # that `channel` picks from; I and Q count as one
    skip: Callable[[int], None] | None = None  # passes over samples, between blocks


class ChannelError(ValueError):
    """There are several channels, and none was picked."""


def is_table(name: str) -> bool:
    """By its ending, unless SigMF metadata beside it says that it is samples."""
    return Path(name).suffix.lower() in table.ENDINGS and not sigmf_files.find(Path(name))


@contextmanager
def open_source(
    name: str,
    format: str | None = None,
    sample_rate: float | None = None,
    channel: int | None = None,
) -> Iterator[Source]:
    """`format` and `sample_rate` supply or overrule what the source says. `channel` is from 1."""
    path, label = Path(name), "standard input" if name == "-" else name
    given = None if format is None else sample_format(format, "--format")
    with ExitStack() as stack:
        contents = _open(name, label, given, sample_rate, stack)
        own = FORMATS[contents.format]
        chosen, channels = _choose(contents, given, channel, label)
        frame = own.size * (1 if channel else contents.channels)
        blocks = _blocks(contents, own.size, channel)
        center = contents.center_hz
        if center is None and chosen.is_complex:  # in a sound's name, 440Hz is not a centre
            center = names.center_in(path)
        yield Source(
            chosen,
            sample_rate or contents.sample_rate or names.rate_in(path),
            contents.count and contents.count * frame // chosen.size,
            whole_samples(blocks, chosen, label),
            center,
            contents.container,
            channels,
            lambda count: contents.frames.skip(count * chosen.size // frame),
        )


def _open(
    name: str, label: str, given: SampleFormat | None, rate: float | None, stack: ExitStack
) -> Contents:
    path, piped = Path(name), name == "-"
    if not piped and (found := sigmf_files.find(path)):
        meta, stream = stack.enter_context(sigmf_files.open_recording(found))
        if meta is not None:
            return sigmf.read(meta, stream, str(found), given, rate)
        return _raw(stream, path, given, stream.length)
    # Unbuffered, so that a live pipe's samples are passed on as they come.
    file = stack.enter_context(
        open(sys.stdin.fileno() if piped else path, "rb", 0, closefd=not piped)  # noqa: SIM115
    )
    status = fstat(file.fileno())
    length = status.st_size - file.tell() if stat.S_ISREG(status.st_mode) else None
    stream = Stream(file, label, length)
    magic = stream.peek(4)
    if magic in wav.MAGICS:
        try:
            return wav.read(stream)
        except wav.CompressedError:
            if length is None:
                raise
            return _sound(stream, stack)
    if magic == npy.MAGIC:
        return npy.read(_seekable(stream, stack))
    if magic in _SOUND_MAGICS or (magic[:3] == b"ID3" and path.suffix.lower() in _SOUND_ENDINGS):
        return _sound(_seekable(stream, stack), stack)
    return _raw(stream, path, given)


def _sound(stream: Stream, stack: ExitStack) -> Contents:
    from bayesrx_client._files import sound  # loads libsndfile, which few runs need

    return sound.read(stack.enter_context(sound.open_sound(stream)), stream)


def _seekable(stream: Stream, stack: ExitStack) -> Stream:
    """A pipe is first copied to a temporary file."""
    if stream.length is not None:
        return stream
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, copy)
    copy.seek(0)
    return Stream(copy, stream.label, stream.position)


def _raw(
    stream: Stream, path: Path, given: SampleFormat | None, size: int | None = None
) -> Contents:
    format, ending = given or FORMATS.get(names.format_in(path) or ""), path.suffix.lower()
    if format is None:
        if ending in (".wav", ".npy", *_SOUND_ENDINGS):
            lack = f"has no {ending[1:].upper()} header; if it is raw samples, give --format"
            raise ValueError(f"{stream.label} {lack}")
        why = ", as its .sigmf-meta is missing" * (".sigmf" in path.name.lower())
        raise ValueError(
            f"the format of {stream.label} is not known{why}; give --format, such as cu8 or cf32_le"
        )
    frames = SpanFrames(stream, iter([Span(0) if size is None else Span(0, size)]), format.size)
    return Contents(
        "raw", frames, format.name, count=stream.length and stream.length // format.size
    )


def _choose(
    contents: Contents, given: SampleFormat | None, channel: int | None, label: str
) -> tuple[SampleFormat, int]:
    """The format in which to read it, and how many channels that leaves to pick from."""
    own, count = FORMATS[contents.format], contents.channels
    if channel is not None and not 1 <= channel <= count:
        has = f"channels 1 to {count}" if count > 1 else "only one"
        raise ValueError(f"`--channel` is {channel}; {label} has {has}")
    if channel or count == 1:
        return given or own, count
    if contents.paired and count == 2 and not own.is_complex:
        return given or FORMATS["c" + own.name[1:]], 1
    if given and not (given.is_complex or own.is_complex):
        text = f"the {count} channels of {label} are read in turn, as one vector"
        warnings.warn(f"{text}; to pick one, give --channel", stacklevel=1)
        return given, 1
    advice = f", or if they are I and Q, give --format c{own.name[1:]}"
    advice *= count == 2 and not own.is_complex
    raise ChannelError(f"{label} has {count} channels; pick one with --channel{advice}")


def _blocks(contents: Contents, size: int, channel: int | None) -> Iterator[bytes | int]:
    count = max(_BLOCK_BYTES // (size * contents.channels), 1)
    while block := contents.frames.read(count):
        if channel and isinstance(block, bytes):
            frames = np.frombuffer(block, f"V{size}").reshape(-1, contents.channels)
            block = frames[:, channel - 1].tobytes()
        yield block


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
        warn_split(label, len(spare))
