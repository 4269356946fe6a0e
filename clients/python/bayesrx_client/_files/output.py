"""Opening a file to write, with no harm to what is already there."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from bayesrx_client._files import sigmf_files


def check_free(out: str) -> None:
    path = Path(out).resolve()
    if path.is_dir():
        raise ValueError(f"{out} is a folder; name a file to write")
    if path in sigmf_files.being_read:
        raise ValueError(f"`--out` would replace the recording itself, {out}; give another name")


@contextmanager
def open_output(out: str) -> Iterator[IO[bytes]]:
    """A file that takes its name only once it is finished, so a failure spoils no older one."""
    if out == "-":
        yield sys.stdout.buffer
        return
    check_free(out)
    path = Path(out).resolve()
    partial = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        stream = partial.open("wb")
    except OSError as error:
        raise OSError(error.errno, error.strerror, out) from None
    try:
        with stream:
            yield stream
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
