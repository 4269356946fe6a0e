"""Prometheus metrics. Labels are kinds and error codes, never anything that a user chose."""

from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_BUCKETS = (25e-6, 50e-6, 100e-6, 250e-6, 500e-6, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.1, 0.5, 2.5)


@dataclass(frozen=True)
class KindMetrics:
    """One kind's series, looked up once."""

    sessions: Gauge
    samples: Counter
    gap_samples: Counter
    latency: Histogram


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        kind = ["kind"]
        self._sessions = Gauge("bayesrx_sessions", "Open sessions", kind, registry=registry)
        self._samples = Counter("bayesrx_samples", "Samples received", kind, registry=registry)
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

    def of(self, kind: str) -> KindMetrics:
        return KindMetrics(
            self._sessions.labels(kind),
            self._samples.labels(kind),
            self._gap_samples.labels(kind),
            self._latency.labels(kind),
        )
