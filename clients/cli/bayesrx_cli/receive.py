"""`run` and `stream`: from a source, through a receiver here or on a service, to a sink."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesrx_cli.feed import Feed, Input, open_feed
from bayesrx_cli.progress import progress
from bayesrx_cli.settings import read_config
from bayesrx_client._files.sinks import Rows, WavSink, open_sink, sink_for


@dataclass(frozen=True)
class Job:
    source: Input
    receiver: str
    out: str
    changes: list[str]
    outputs: list[str]


@dataclass(frozen=True)
class Service:
    url: str
    retry_seconds: float


# A receiver of the library's, or of the client's, which has the same calls.
_Start = Callable[[list[str] | None], AbstractContextManager[Any]]


@contextmanager
def _here(config: dict[str, Any], feed: Feed, outputs: list[str] | None) -> Iterator[Any]:
    import bayesrx

    yield bayesrx.create(config, feed.sample_rate or 1.0, outputs)


def _served(service: Service, config: dict[str, Any], feed: Feed, outputs: list[str] | None) -> Any:
    from bayesrx_client import connect

    rate, format = feed.sample_rate or 1.0, feed.format.name if feed.format else None
    return connect(
        service.url, config, rate, outputs, format=format, retry_seconds=service.retry_seconds
    )


def _results(rx: Any, feed: Feed, served: bool, timed: bool) -> Iterable[Rows]:
    blocks = feed.blocks(rx.width) if served else feed.arrays(rx.width)
    if timed:
        return ({"time": np.asarray(times), **rx.process(block, times)} for block, times in blocks)
    # Sending ahead would leave rows unread while a live source has nothing more to say.
    samples = (block for block, _ in blocks)
    return rx.stream(samples) if served and not feed.live else map(rx.process, samples)


def receive(job: Job, service: Service | None) -> None:
    config, timed = read_config(job.receiver, job.changes), job.source.picks.time_column is not None
    job.source.require_apart_from(job.out)
    with open_feed(job.source) as feed:
        _check(config, feed, timed)
        start: _Start = (
            partial(_served, service, config, feed) if service else partial(_here, config, feed)
        )
        with start(_choose_outputs(job, start)) as rx:
            if timed and not rx.takes_times:
                raise ValueError(
                    "`--time-column` needs a model in continuous time, as `kinematic` is"
                )
            own = {"time": np.empty(0)} if timed else {}
            rates = (
                dict.fromkeys(own, rx.output_rates[next(iter(rx.output_rates))]) | rx.output_rates
            )
            dtypes = {name: times.dtype for name, times in own.items()} | rx.output_dtypes
            with (
                open_sink(job.out, rates, dtypes) as sink,
                progress(feed.count(rx.width)) as advance,
            ):
                shown = 0
                for rows in _results(rx, feed, service is not None, timed):
                    sink.write(rows)
                    advance(rx.next_index - shown)
                    shown = rx.next_index
                sink.write(own | rx.flush())
            if "model" in config and (verdict := rx.check()) and verdict["fits"] is False:
                linear = config["model"].get("type", "linear") in ("linear", "kinematic")
                warnings.warn(verdict["message"] + " See `bayesrx fit`." * linear, stacklevel=1)


def _check(config: dict[str, Any], feed: Feed, timed: bool) -> None:
    is_complex = bool(feed.format and feed.format.is_complex)
    if feed.sample_rate is None and is_complex:
        raise ValueError("the sample rate is not known; give --sample-rate (1 for cycles a sample)")
    if feed.sample_rate is None and not timed:
        warnings.warn("no --sample-rate, so time is counted in samples", stacklevel=1)
    if config.get("kind") == "fm" and not is_complex and not config.get("channel"):
        advice = "give its carrier with --set channel.offset_hz=, or use a recording of I and Q"
        warnings.warn(f"these samples are real, so they are taken as an IF; {advice}", stacklevel=1)
    wide = config.get("mode") == "wide" and not config.get("deviation_hz")
    if wide and (feed.sample_rate or 0) < 150_000:
        warnings.warn("a broadcast does not fit in under 150,000 samples a second", stacklevel=1)


def _choose_outputs(job: Job, start: _Start) -> list[str]:
    """The outputs asked for, or else those of the usual ones that the sink can hold."""
    asked = [name.strip() for names in job.outputs for name in names.split(",")]
    with start(asked or None) as rx:
        rates = rx.output_rates
    sink = sink_for(job.out, list(rates))
    held = sink.holds(rates)
    if not held:
        rule = "a WAV file holds `audio`, `baseband` or a filter's `state`"
        raise ValueError(f"{rule}; write {', '.join(rates)} to .npz or .csv")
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
