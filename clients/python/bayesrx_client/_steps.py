"""The I/O that `Exchange` asks for. The sync and async clients each do these steps their own way.

A step that fails raises ConnectionError, or ServiceError if the service refused it.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

T = TypeVar("T")


@dataclass(slots=True)
class Request:
    """Gives the answer's JSON."""

    method: str
    url: str
    document: object = None
    seconds: float = 60


@dataclass(slots=True)
class Open:
    """Replace the websocket. A send on it may stall for `seconds`."""

    url: str
    seconds: float


@dataclass(slots=True)
class Send:
    message: str | bytes


@dataclass(slots=True)
class Receive:
    """Gives a message, or None after `seconds`."""

    seconds: float


@dataclass(slots=True)
class Sleep:
    seconds: float


Step: TypeAlias = Request | Open | Send | Receive | Sleep
Plan: TypeAlias = Generator[Step, Any, T]

SOCKET_OPTIONS: dict[str, Any] = {
    "compression": None,
    "max_size": None,
    "max_queue": None,  # the window bounds it; always reading means that a send cannot deadlock
    "proxy": None,
    "ping_interval": None,  # a pong waits behind the samples, so silence is timed instead
    "open_timeout": 5,
    "close_timeout": 1,
}


class Progress(Generic[T]):
    """A plan that is under way. `outcome` is what its last step gave or raised."""

    def __init__(self, plan: Plan[T]) -> None:
        self._plan = plan
        self.outcome: Any = None

    def next_step(self) -> Step | None:
        """None when the plan is done, and has left its `result`."""
        outcome, self.outcome = self.outcome, None
        try:
            if isinstance(outcome, Exception):
                return self._plan.throw(outcome)
            return self._plan.send(outcome)
        except StopIteration as stop:
            self.result: T = stop.value
            return None
