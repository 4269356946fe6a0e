"""An event loop on a thread of its own, under the blocking client.

The blocking client of `websockets` reads nothing while a send waits, and a service reads nothing
while its reply waits. With small network buffers, pipelined blocks would deadlock the two.
"""

import asyncio
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


class Loop:
    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="bayesrx", daemon=True)
        self._thread.start()

    @property
    def closed(self) -> bool:
        return self._loop.is_closed()

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Wait for the work. If the wait is interrupted, the work has stopped when this raises."""
        if self.closed:
            work.close()
            raise ValueError("the receiver is closed")
        done = threading.Lock()
        done.acquire()
        tasks: list[asyncio.Task[T]] = []

        def start() -> None:
            tasks.append(self._loop.create_task(work))
            tasks[0].add_done_callback(lambda _: done.release())

        self._loop.call_soon_threadsafe(start)
        try:
            done.acquire()
        except BaseException:
            self._loop.call_soon_threadsafe(lambda: tasks[0].cancel())
            if not (tasks and tasks[0].done()):
                done.acquire(timeout=5)
            raise
        return tasks[0].result()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
