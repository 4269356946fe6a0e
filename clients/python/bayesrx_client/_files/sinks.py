"""Where rows go: a WAV, NPZ, CSV, SigMF or bits file, or standard output."""

import hashlib
import math
import shutil
import tempfile
import warnings
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from bayesrx_client._files import sigmf_files, sigmf_writing, wav
from bayesrx_client._files.bursts import BurstLines
from bayesrx_client._files.output import check_free, open_output
from bayesrx_protocol.formats import FORMATS, Array, SampleFormat

Rows = dict[str, Array]
Dtypes = dict[str, np.dtype[Any]]

_SOUNDS = ("audio", "baseband")


@dataclass(frozen=True)
class _Target:
    stream: IO[bytes]
    path: Path | None  # a pipe has none
    center_hz: float | None
    format: SampleFormat | None


class Sink(ABC):
    def __init__(self, target: _Target, rates: dict[str, float], dtypes: Dtypes) -> None:
        self._target, self._stream, self._rates, self._dtypes = target, target.stream, rates, dtypes
        self._folder = target.path and target.path.resolve().parent
        self.has_rows = False
        self._begin()

    @staticmethod
    def holds(rates: dict[str, float]) -> list[str]:
        """Which of these outputs such a file can hold together."""
        return list(rates)

    def write(self, rows: Rows) -> None:
        self._write(rows)
        self.has_rows = self.has_rows or any(map(len, rows.values()))

    def _only_output(self) -> tuple[str, np.dtype[Any]]:
        if len(self._dtypes) > 1:
            names = " and ".join(self._dtypes)
            raise ValueError(f"this kind of file cannot hold {names}; write to .npz or .csv")
        return next(iter(self._dtypes.items()))

    @abstractmethod
    def _begin(self) -> None: ...

    @abstractmethod
    def _write(self, rows: Rows) -> None: ...

    @abstractmethod
    def finish(self) -> None: ...


class WavSink(Sink):
    """16-bit, which every player and decoder reads. Stereo, and I and Q, are two channels.

    Of a filter's `state` it holds the first component.
    """

    @staticmethod
    def holds(rates: dict[str, float]) -> list[str]:
        sounds = [name for name in rates if name in _SOUNDS]
        return sounds[:1] or [name for name in list(rates)[:1] if name == "state"]

    def _begin(self) -> None:
        self._name, dtype = self._only_output()
        self._format = FORMATS["ci16_le" if dtype.kind == "c" else "ri16_le"]
        self._stereo = self._name == "audio" and dtype.shape == (2,)
        self._size = self._clipped = 0
        self._write_header(None)

    def _write_header(self, size: int | None) -> None:
        self._stream.write(
            wav.header(
                round(self._rates[self._name]), 1 + (self._format.is_complex or self._stereo), size
            )
        )

    def _write(self, rows: Rows) -> None:
        values = rows[self._name]
        values = values.ravel() if self._stereo or values.ndim == 1 else values[:, 0]
        self._clipped += int((np.maximum(abs(values.real), abs(values.imag)) > 1).sum())
        self._size += self._stream.write(self._format.encode(values))
        self._stream.flush()

    def finish(self) -> None:
        if self._folder:
            self._stream.seek(0)
            self._write_header(self._size)
        if self._clipped * self._format.size > self._size / 100:
            warnings.warn(
                f"{self._clipped} rows of `{self._name}` were clipped at ±1; .npz keeps them",
                stacklevel=1,
            )


class CsvSink(Sink):
    """One line a row, after its time in seconds: the first output, if that is `time`."""

    @staticmethod
    def holds(rates: dict[str, float]) -> list[str]:
        return [name for name, rate in rates.items() if rate == next(iter(rates.values()))]

    def _begin(self) -> None:
        self._waiting = {name: np.empty(0, dtype) for name, dtype in self._dtypes.items()}
        self._row = 0
        timing = [] if "time" in self._dtypes else ["time"]
        self._stream.write(",".join([*timing, *self._columns(self._waiting)]).encode() + b"\n")

    @staticmethod
    def _columns(rows: Rows) -> Rows:
        columns: Rows = {}
        for name, values in rows.items():
            if values.dtype.kind == "c":
                columns |= {f"{name}_i": values.real, f"{name}_q": values.imag}
                continue
            for place in np.ndindex(values.shape[1:]):
                suffix = "".join(f"_{n}" for n in place if max(values.shape[1:]) > 1)
                columns[name + suffix] = values[(slice(None), *place)]
        return columns

    def _write(self, rows: Rows) -> None:
        # Outputs of one rate may still come at different times, as delayed bits do.
        joined = {name: np.concatenate([held, rows[name]]) for name, held in self._waiting.items()}
        count = min(map(len, joined.values()))
        self._waiting = {name: values[count:] for name, values in joined.items()}
        times = (self._row + np.arange(count)) / next(iter(self._rates.values()))
        self._row += count
        columns = [
            values[:count].astype(str).tolist()
            for values in ({"time": times} | self._columns(joined)).values()
        ]
        self._stream.write(
            "".join(",".join(line) + "\n" for line in zip(*columns, strict=True)).encode()
        )
        self._stream.flush()

    def finish(self) -> None:
        """Every whole line is already written."""


class BitsSink(Sink):
    """A line of text for each burst."""

    @staticmethod
    def holds(rates: dict[str, float]) -> list[str]:
        return ["bits", "llr"] if {"bits", "llr"} <= rates.keys() else []

    def _begin(self) -> None:
        self._lines = BurstLines(self._rates["bits"])

    def _write(self, rows: Rows) -> None:
        self._stream.write(self._lines.take(rows["bits"], rows["llr"]).encode())

    def finish(self) -> None:
        self._stream.write(self._lines.end().encode())


class NpzSink(Sink):
    """Each output waits in a file of its own, because an archive takes them one after another."""

    def _begin(self) -> None:
        self._files = ExitStack()
        self._parts = {
            name: self._files.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
            for name in self._dtypes
        }

    def _write(self, rows: Rows) -> None:
        for name, part in self._parts.items():
            part.write(rows[name].tobytes())

    def finish(self) -> None:
        with self._files, zipfile.ZipFile(self._stream, "w") as archive:
            for name, part in self._parts.items():
                dtype = self._dtypes[name]
                shape = (part.tell() // dtype.itemsize, *dtype.shape)
                part.seek(0)
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    header = {"descr": dtype.base.str, "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(member, header)
                    shutil.copyfileobj(part, member)


class SigmfSink(Sink):
    """One output, as a pair of files or an archive. A vector's components are its channels."""

    @staticmethod
    def holds(rates: dict[str, float]) -> list[str]:
        return [name for name in rates if name in _SOUNDS][:1] or list(rates)[:1]

    def _begin(self) -> None:
        self._name, dtype = self._only_output()
        self._path = self._target.path or Path()
        self._is_archive = self._path.suffix.lower() == sigmf_files.ARCHIVE
        # SigMF's integers stand for fractions of full scale, so bits and counts go as floats.
        exact = np.result_type(dtype.base, np.float32)
        own = f"{'c' if exact.kind == 'c' else 'r'}f{np.finfo(exact).bits}_le"
        self._format = self._target.format or FORMATS[own]
        self._description = sigmf_writing.Description(
            self._format.name,
            float(self._rates[self._name]),
            math.prod(dtype.shape),
            self._target.center_hz if self._format.is_complex else None,
            self._name,
        )
        self._hash, self._size = hashlib.sha512(), 0
        if self._is_archive:
            self._write_start()

    def _metadata(self) -> bytes:
        return self._description.metadata(self._hash.hexdigest())

    def _write_start(self) -> None:
        self._stream.write(
            sigmf_writing.archive_start(self._path.stem, self._metadata(), self._size)
        )

    def _write(self, rows: Rows) -> None:
        data = self._format.encode(rows[self._name])
        self._hash.update(data)
        self._size += self._stream.write(data)

    def finish(self) -> None:
        if self._is_archive:
            self._stream.write(sigmf_writing.archive_end(self._size))
            self._stream.seek(0)
            self._write_start()
            return
        self._stream.flush()  # a full disk must show before the older metadata is replaced
        with open_output(_part_of_pair(self._path, sigmf_files.META)) as stream:
            stream.write(self._metadata())


def _part_of_pair(path: Path, ending: str) -> str:
    return str(path if path.suffix.lower() == ending else path.with_suffix(ending))


SIGMF_ENDINGS = (sigmf_files.DATA, sigmf_files.META, sigmf_files.ARCHIVE)
_BY_ENDING: dict[str, type[Sink]] = {".wav": WavSink, ".npz": NpzSink, ".csv": CsvSink}
_BY_ENDING |= {".bits": BitsSink} | dict.fromkeys(SIGMF_ENDINGS, SigmfSink)


def sink_for(out: str, outputs: list[str]) -> type[Sink]:
    """By the name's ending. A pipe carries WAV if the first output is audio, and otherwise CSV."""
    if out == "-":
        return WavSink if outputs[0] == "audio" else CsvSink
    if (ending := Path(out).suffix.lower()) not in _BY_ENDING:
        raise ValueError(
            f"`--out` is {out!r}; it must end in {', '.join(_BY_ENDING)}, or be - for a pipe"
        )
    return _BY_ENDING[ending]


@contextmanager
def open_sink(
    out: str,
    rates: dict[str, float],
    dtypes: Dtypes,
    center_hz: float | None = None,
    format: SampleFormat | None = None,
) -> Iterator[Sink]:
    """If the work fails or is interrupted after some rows, the file is finished with those.

    Only SigMF has a use for `center_hz` and `format`.
    """
    failure: BaseException | None = None
    path = None if out == "-" else Path(out)
    if path and path.suffix.lower() in (sigmf_files.DATA, sigmf_files.META):
        check_free(_part_of_pair(path, sigmf_files.META))
        out = _part_of_pair(path, sigmf_files.DATA)
    with open_output(out) as stream:
        sink = sink_for(out, list(rates))(_Target(stream, path, center_hz, format), rates, dtypes)
        try:
            yield sink
        except BaseException as error:
            if not sink.has_rows or path is None:
                raise
            failure = error
        sink.finish()
    if failure:
        raise failure
