"""Small operations on a row of numbers."""

from bayesrx._arrays import Floats
from bayesrx._kernels.jit import kernel, reducing_kernel


@reducing_kernel
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for n in range(len(a)):
        total += a[n] * b[n]
    return total


@kernel
def shift(values: Floats, by: int) -> None:
    """Move the values `by` places towards the start, a stretch at a time so that none overlap."""
    for start in range(0, len(values) - by, by):
        target, source = values[start : start + by], values[start + by : start + 2 * by]
        for n in range(len(source)):
            target[n] = source[n]


@kernel
def blur(values: Floats, span: float) -> None:
    """Smooth in place, forwards and backwards, with a time constant of `span` samples."""
    pull = 1 / (1 + span)
    level = values[: int(span) + 1].mean()
    for n in range(len(values)):
        level = values[n] = level * (1 - pull) + pull * values[n]
    backwards = values[::-1]
    for n in range(len(values)):
        level = backwards[n] = level * (1 - pull) + pull * backwards[n]
