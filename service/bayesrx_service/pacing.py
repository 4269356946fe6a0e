"""Deciding where work runs. A hop to a thread costs more than a small message does, and a large
message on the event loop holds up everyone else, so the choice goes by measured cost."""

import asyncio
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from typing import Any, TypeVar

T = TypeVar("T")

INLINE_SECONDS = 500e-6  # the longest that one piece of work is meant to hold the loop

# Many more threads than cores, so that the system shares the cores and short work never queues.
_THREADS = ThreadPoolExecutor(256, thread_name_prefix="bayesrx")


async def in_thread(function: Callable[..., T], *arguments: Any) -> T:
    return await asyncio.get_running_loop().run_in_executor(_THREADS, function, *arguments)


class Cost:
    """Seconds for each unit of some work. Until it is measured, it counts as too much.

    So does work of no known size (None), such as a flush.
    """

    def __init__(self) -> None:
        self._each = math.inf

    def is_light(self, units: int | None) -> bool:
        return units is not None and self._each * max(units, 1) < INLINE_SECONDS

    def record(self, units: int | None, seconds: float) -> None:
        if units is None:
            return
        each = seconds / max(units, 1)
        if self._each == math.inf:
            self._each = each
        elif units:  # one interruption must not count for long, nor one lucky message
            self._each += (min(each, 8 * self._each) - self._each) / 4


class Turn:
    """Lets a task that never has to wait, as with pipelined messages, give way to the others."""

    def __init__(self) -> None:
        self._held = 0.0

    async def spend(self, since: float) -> None:
        self._held += perf_counter() - since
        if self._held > INLINE_SECONDS:
            self._held = 0.0
            await asyncio.sleep(0)
