"""A command's SOURCE, whether it is a recording or a table."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from bayesrx_cli.settings import read_rate
from bayesrx_client._files import table
from bayesrx_client._files.sources import Source, open_source, whole_samples
from bayesrx_protocol.formats import Array, SampleFormat


@dataclass(frozen=True)
class Input:
    """As the flags give it."""

    name: str
    format: str | None
    sample_rate: str | None
    picks: table.Picks

    def require_apart_from(self, out: str) -> None:
        if "-" not in (out, self.name) and Path(out).exists() and Path(out).samefile(self.name):
            raise ValueError(f"`--out` is the recording itself, {out}; give another name")


@dataclass(frozen=True)
class Feed:
    origin: Source | table.Table
    label: str
    sample_rate: float | None
    live: bool

    @property
    def format(self) -> SampleFormat | None:
        """Of `blocks`, unless they are arrays."""
        return self.origin.format if isinstance(self.origin, Source) else None

    def count(self, width: int) -> int | None:
        """Roughly how many samples there are."""
        known = self.origin.samples if isinstance(self.origin, Source) else None
        return known and known // width

    def blocks(self, width: int | None) -> Iterator[tuple[bytes | Array, Array | None]]:
        """Whole samples of `width` numbers each, with their times if they have any."""
        origin = self.origin
        if isinstance(origin, Source):
            format = replace(origin.format, width=width or 1)
            return ((data, None) for data in whole_samples(origin.blocks, format, self.label))
        if width not in (None, origin.width):
            raise ValueError(f"the receiver takes {width} `--column`, not {origin.width}")
        return ((y if origin.width > 1 else y[:, 0], times) for y, times in origin.blocks())

    def arrays(self, width: int | None) -> Iterator[tuple[Array, Array | None]]:
        format = self.format and replace(self.format, width=width or 1)
        for block, times in self.blocks(width):
            yield format.decode(block) if format and isinstance(block, bytes) else block, times  # type: ignore[misc]


@contextmanager
def open_feed(source: Input) -> Iterator[Feed]:
    name, rate = source.name, read_rate(source.sample_rate)
    label, picked = "standard input" if name == "-" else name, source.picks != table.Picks()
    if source.picks.decimal not in (None, ".", ","):
        raise ValueError(f"`--decimal` is {source.picks.decimal!r}; it must be . or ,")
    if picked and source.format:
        raise ValueError("`--format` is for raw samples, and `--column` for a table; give only one")
    if picked or (Path(name).suffix.lower() in table.ENDINGS and not source.format):
        with open(
            sys.stdin.fileno() if name == "-" else name, "rb", 0, closefd=name != "-"
        ) as file:
            live = not stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            yield Feed(table.Table(file, label, source.picks, live), label, rate, live)
    else:
        with open_source(name, source.format, rate) as raw:
            yield Feed(raw, label, raw.sample_rate, raw.samples is None)
