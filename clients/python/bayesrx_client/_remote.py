"""What the two clients show of their session."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesrx_client._exchange import Exchange
from bayesrx_client._samples import Rows


class RemoteReceiver:
    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange

    def _finished(self) -> Iterator[Rows]:
        while self._exchange.finished:
            yield self._exchange.finished.popleft()

    @property
    def id(self) -> str:
        """The session's id."""
        return self._exchange.id

    @property
    def output_rates(self) -> dict[str, float]:
        """Each output's rows per second."""
        return dict(self._exchange.output_rates)

    @property
    def output_dtypes(self) -> dict[str, np.dtype[Any]]:
        """The type of one row of each output."""
        return dict(self._exchange.output_dtypes)

    @property
    def next_index(self) -> int:
        """How many samples the service has answered for."""
        return self._exchange.next_index

    @property
    def latency_us(self) -> dict[str, int]:
        """The service's `queue`, `compute` and `total` times for the last message."""
        return dict(self._exchange.latency_us)

    @property
    def durable_index(self) -> int:
        """How many samples the service last said that it had safely stored."""
        return self._exchange.durable_index

    @property
    def width(self) -> int:
        """How many numbers make one sample."""
        return self._exchange.width

    @property
    def takes_times(self) -> bool:
        """Whether `process` takes `times`."""
        return self._exchange.takes_times
