"""Prometheus metrics. Labels are kinds and error codes, never anything that a user chose."""

from collections.abc import Callable
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from bayesrx._registry import KINDS

_BUCKETS = (25e-6, 50e-6, 100e-6, 250e-6, 500e-6, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.1, 0.5, 2.5)


@dataclass(frozen=True)
class KindMetrics:
    """One kind's series, looked up once."""

    sessions: Gauge
    samples: Counter
    gaps: Counter
    gap_samples: Counter
    latency: Histogram


class Metrics:
    def __init__(self, store_works: Callable[[], bool]) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        kind = ["kind"]
        self._sessions = Gauge("bayesrx_sessions", "Sessions in memory", kind, registry=registry)
        self._samples = Counter("bayesrx_samples", "Samples received", kind, registry=registry)
        self._gaps = Counter("bayesrx_gaps", "Gaps reported", kind, registry=registry)
        self._gap_samples = Counter(
            "bayesrx_gap_samples", "Samples reported lost", kind, registry=registry
        )
        self._latency = Histogram(
            "bayesrx_latency_seconds",
            "From a message to its result",
            kind,
            registry=registry,
            buckets=_BUCKETS,
        )
        self.errors = Counter("bayesrx_errors", "Refusals", ["code"], registry=registry)
        self.resumes = Counter("bayesrx_resumes", "Writers that came back", registry=registry)
        self.checkpoints = Counter(
            "bayesrx_checkpoints", "Checkpoints, by how they ended", ["result"], registry=registry
        )
        self.checkpoint_seconds = Histogram(
            "bayesrx_checkpoint_seconds",
            "From a snapshot to its being safely stored",
            registry=registry,
            buckets=_BUCKETS[4:],
        )
        Gauge("bayesrx_store_up", "1 while the store works", registry=registry).set_function(
            store_works
        )
        for result in ("stored", "failed", "conflict"):
            self.checkpoints.labels(result)

    def of(self, kind: object) -> KindMetrics:
        kind = kind if isinstance(kind, str) and kind in KINDS else "unknown"
        return KindMetrics(
            self._sessions.labels(kind),
            self._samples.labels(kind),
            self._gaps.labels(kind),
            self._gap_samples.labels(kind),
            self._latency.labels(kind),
        )
