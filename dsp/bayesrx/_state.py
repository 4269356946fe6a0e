"""State as named arrays: what a snapshot holds, and what a retuned receiver takes over."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from bayesrx._arrays import Array

_LARGEST_COUNT = 2**62


def check_range(name: str, value: float, least: float, most: float) -> None:
    """Refuse a loaded number that is out of range, or NaN."""
    if not least <= value <= most:
        raise ValueError(f"`{name}` is {value}, which is out of range ({least} to {most})")


class Stateful:
    """An object whose whole state is in the attributes that `saved` names.

    Each is a counter, an array whose shape follows from the config, a `record`, another `Stateful`,
    a list of them, or None. Kernels have no bounds checks, so an index is either derived from a
    counter or checked in `verify`. An estimate is not checked, and may be loaded as any float at
    all: none may become an index or a count unless it is clamped, NaN included, where it is used.
    """

    saved: ClassVar[tuple[str, ...]] = ()

    def verify(self) -> None:
        """Raise ValueError if freshly loaded state does not hang together."""

    def _walk(self, prefix: str = "") -> Iterator[tuple[str, "Stateful"]]:
        """Every nested object with its path, the innermost first."""
        for name in self.saved:
            value = getattr(self, name)
            if isinstance(value, Stateful):
                yield from value._walk(f"{prefix}{name}.")
            elif isinstance(value, list):
                for number, item in enumerate(value):
                    yield from item._walk(f"{prefix}{name}.{number}.")
        yield prefix, self

    def state(self) -> dict[str, Array]:
        """The arrays by path. All but the counters are views."""
        arrays: dict[str, Array] = {}
        for prefix, part in self._walk():
            for name in part.saved:
                value = getattr(part, name)
                if isinstance(value, int):
                    arrays[prefix + name] = np.array(value, np.int64)
                elif isinstance(value, np.ndarray) and value.dtype.names:
                    arrays |= {
                        f"{prefix}{name}.{field}": value[field] for field in value.dtype.names
                    }
                elif isinstance(value, np.ndarray):
                    arrays[prefix + name] = value
        return arrays

    def mismatch(self, arrays: dict[str, Array]) -> str | None:
        """The first path at which `arrays` is laid out otherwise than this object."""
        ours, theirs = (
            {(path, array.dtype, array.shape) for path, array in each.items()}
            for each in (self.state(), arrays)
        )
        return min((path for path, _, _ in ours ^ theirs), default=None)

    def adopt(self, arrays: dict[str, Array]) -> None:
        """Take on the `state` of a running object that is laid out as this one is."""
        for path, target in self.state().items():
            target[...] = arrays[path]
        for prefix, part in self._walk():
            for name in part.saved:
                if isinstance(getattr(part, name), int):
                    setattr(part, name, int(arrays[prefix + name]))

    def load(self, arrays: dict[str, Array]) -> None:
        """Take on state from outside, or raise ValueError if it is not safe to run."""
        if path := self.mismatch(arrays):
            raise ValueError(f"`{path}` does not fit the config")
        self.adopt(arrays)
        for prefix, part in self._walk():
            for name in part.saved:
                if isinstance(count := getattr(part, name), int):
                    check_range(prefix + name, count, 0, _LARGEST_COUNT)
            part.verify()
