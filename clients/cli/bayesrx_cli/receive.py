"""`run` and `stream`: from a source, through a receiver here or on a service, to a sink."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from bayesrx_cli.progress import progress
from bayesrx_cli.settings import read_config, read_rate
from bayesrx_client._files.sinks import Dtypes, Rows, WavSink, open_sink, sink_for
from bayesrx_client._files.sources import Source, open_source


@dataclass(frozen=True)
class Job:
    source: str
    receiver: str
    out: str
    changes: list[str]
    format: str | None
    sample_rate: str | None
    outputs: list[str]


@dataclass(frozen=True)
class Service:
    url: str
    retry_seconds: float


@dataclass(frozen=True)
class _Engine:
    rates: dict[str, float]
    dtypes: Dtypes
    stream: Callable[[Iterable[bytes]], Iterator[Rows]]
    flush: Callable[[], Rows]


_Start = Callable[[list[str] | None], AbstractContextManager[_Engine]]


@contextmanager
def _here(config: dict[str, Any], source: Source, outputs: list[str] | None) -> Iterator[_Engine]:
    import bayesrx

    rx = bayesrx.create(config, source.sample_rate or 1.0, outputs)

    def stream(blocks: Iterable[bytes]) -> Iterator[Rows]:
        return (rx.process(source.format.decode(block)) for block in blocks)

    yield _Engine(rx.output_rates, rx.output_dtypes, stream, rx.flush)


@contextmanager
def _served(
    service: Service, config: dict[str, Any], source: Source, outputs: list[str] | None
) -> Iterator[_Engine]:
    from bayesrx_client import connect

    rate, format, seconds = source.sample_rate or 1.0, source.format.name, service.retry_seconds
    with connect(service.url, config, rate, outputs, format=format, retry_seconds=seconds) as rx:
        # Sending ahead would leave rows unread while a live source has nothing more to say.
        stream = partial(map, rx.process) if source.samples is None else rx.stream
        yield _Engine(rx.output_rates, rx.output_dtypes, stream, rx.flush)


def receive(job: Job, service: Service | None) -> None:
    config = read_config(job.receiver, job.changes)
    with open_source(job.source, job.format, read_rate(job.sample_rate)) as source:
        _check(job, config, source)
        start: _Start = (
            partial(_served, service, config, source) if service else partial(_here, config, source)
        )
        with (
            start(_choose_outputs(job, start)) as engine,
            open_sink(job.out, engine.rates, engine.dtypes) as sink,
            progress(source.samples) as advance,
        ):

            def counted() -> Iterator[bytes]:
                for block in source.blocks:
                    yield block
                    advance(len(block) // source.format.size)

            for rows in engine.stream(counted()):
                sink.write(rows)
            sink.write(engine.flush())


def _check(job: Job, config: dict[str, Any], source: Source) -> None:
    if (
        job.out != "-"
        and job.source != "-"
        and Path(job.out).exists()
        and Path(job.out).samefile(job.source)
    ):
        raise ValueError(f"`--out` is the recording itself, {job.out}; give another name")
    if source.sample_rate is None and source.format.is_complex:
        raise ValueError("the sample rate is not known; give --sample-rate (1 for cycles a sample)")
    if source.sample_rate is None:
        warnings.warn("no --sample-rate, so time is counted in samples", stacklevel=1)
    if config.get("kind") == "fm" and not source.format.is_complex and not config.get("channel"):
        advice = "give its carrier with --set channel.offset_hz=, or use a recording of I and Q"
        warnings.warn(f"these samples are real, so they are taken as an IF; {advice}", stacklevel=1)
    wide = config.get("mode") == "wide" and not config.get("deviation_hz")
    if wide and (source.sample_rate or 0) < 150_000:
        warnings.warn("a broadcast does not fit in under 150,000 samples a second", stacklevel=1)


def _choose_outputs(job: Job, start: _Start) -> list[str]:
    """The outputs asked for, or else those of the usual ones that the sink can hold."""
    asked = [name.strip() for names in job.outputs for name in names.split(",")]
    with start(asked or None) as engine:
        rates = engine.rates
    sink = sink_for(job.out, list(rates))
    held = sink.holds(rates)
    if not held:
        raise ValueError(
            f"a WAV file holds `audio` or `baseband`; write {', '.join(rates)} to .npz or .csv"
        )
    if left := ", ".join(name for name in rates if name not in held):
        if asked:
            raise ValueError(
                f"{job.out} cannot hold {left} beside {held[0]}; write to .npz, or pick fewer"
            )
        if sink is not WavSink:
            warnings.warn(
                f"{left} come at another rate, and are left out; see --outputs", stacklevel=1
            )
    if job.out == "-" and sink is WavSink and sys.stdout.isatty():
        raise ValueError("`--out -` would write audio to the terminal; pipe it to a player")
    return held
