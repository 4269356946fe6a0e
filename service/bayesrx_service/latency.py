"""A session's latency percentiles, in fixed memory."""

from collections import deque

_WINDOW = 4096  # messages


class Latencies:
    def __init__(self) -> None:
        self._recent: deque[int] = deque(maxlen=_WINDOW)
        self._longest = 0

    def add(self, microseconds: int) -> None:
        self._recent.append(microseconds)
        self._longest = max(self._longest, microseconds)

    def summary(self) -> dict[str, int]:
        """Percentiles of the recent messages, and the longest ever. All are 0 before the first."""
        ranked = sorted(self._recent) or [0]
        return {
            "p50": ranked[len(ranked) // 2],
            "p99": ranked[len(ranked) * 99 // 100],
            "max": self._longest,
        }
