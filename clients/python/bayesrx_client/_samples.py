"""From what a caller gives to bytes in a sample format, and from a text reply to arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesrx_protocol.formats import FORMATS, Array, Buffer, SampleFormat

Rows = dict[str, Array]
Samples = ArrayLike | Buffer


def encode(
    samples: Samples, fixed: SampleFormat | None, latest: SampleFormat
) -> tuple[SampleFormat, memoryview]:
    """In the `fixed` format if there is one, and otherwise at the precision given."""
    if isinstance(samples, bytes | bytearray | memoryview):
        if fixed is None:
            raise ValueError("`samples` are bytes; give `connect` their `format`")
        return fixed, memoryview(samples).cast("B")
    block = np.asarray(samples)
    if block.dtype.kind not in "iufc":
        raise ValueError(f"`samples` has dtype {block.dtype}; they must be numbers")
    if fixed and fixed.component.kind != "f":
        own = block.dtype.newbyteorder("=") == fixed.component.newbyteorder("=")
        if block.size and not (own and block.shape[1:] in ((), (1 + fixed.is_complex,))):
            rule = f"`format` is {fixed.name}, so they must be a row of {fixed.component.name}"
            raise ValueError(f"`samples` have dtype {block.dtype} and shape {block.shape}; {rule}")
        return fixed, memoryview(block.astype(fixed.component, copy=False).tobytes())
    if block.ndim != 1:
        rule = "their shape must be (n,), with I and Q joined as complex numbers"
        raise ValueError(f"`samples` has shape {block.shape}; {rule}")
    is_complex = block.dtype.kind == "c"
    if not np.isfinite(block).any():  # missing samples fit any format
        return latest, memoryview(latest.encode(np.full(len(block), np.nan)))
    if fixed and fixed.is_complex != is_complex:
        raise ValueError(f"`samples` have dtype {block.dtype}, but `format` is {fixed.name}")
    single = block.dtype.kind in "fc" and block.real.dtype.itemsize == 4
    format = fixed or FORMATS[f"{'c' if is_complex else 'r'}f{32 if single else 64}_le"]
    return format, memoryview(format.encode(block))


def from_json(values: list[Any], dtype: np.dtype[Any]) -> Array:
    if dtype.base.kind == "c":
        pairs = np.array(values, np.float64).reshape(-1)
        return pairs.view(np.complex128).astype(dtype.base).reshape(-1, *dtype.shape)
    return np.array(values, dtype.base).reshape(-1, *dtype.shape)
