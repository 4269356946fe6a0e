"""Reading a whole recording, from a file or through a pipe."""

import os
import threading
from contextlib import suppress

import numpy as np

from bayesrx_client._files.sources import open_source


def load(path, **flags):
    """Its rate, and its samples with NaN for lost ones."""
    with open_source(str(path), **flags) as source:
        blocks = [
            np.full(block, np.nan) if isinstance(block, int) else source.format.decode(block)
            for block in source.blocks
        ]
        return source.sample_rate, np.concatenate(blocks)


def piped(path):
    """A named pipe that carries the file once."""
    pipe, data = path.with_name("pipe"), path.read_bytes()
    pipe.unlink(missing_ok=True)
    os.mkfifo(pipe)

    def send():
        with suppress(BrokenPipeError):
            pipe.write_bytes(data)

    threading.Thread(target=send, daemon=True).start()
    return pipe
