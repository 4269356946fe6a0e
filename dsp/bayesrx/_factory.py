"""Making receivers: from a config, from a snapshot, or only to ready their kernels."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayesrx import _snapshot
from bayesrx._config import ConfigError, ReceiverConfig
from bayesrx._core import Stream
from bayesrx._demand import Demand
from bayesrx._filters.base import Filter
from bayesrx._receiver import Receiver
from bayesrx._registry import KINDS, parse


def create(
    config: Mapping[str, Any] | ReceiverConfig,
    sample_rate: float = 1.0,
    outputs: Iterable[str] | None = None,
) -> Receiver:
    """Make a receiver from a config such as `{"kind": "pll", "order": 1}`.

    At the default `sample_rate`, hertz are cycles per sample. `outputs` picks what is computed.
    """
    return Receiver(*_checked(config, sample_rate, outputs))


def demand(
    config: Mapping[str, Any] | ReceiverConfig,
    sample_rate: float = 1.0,
    outputs: Iterable[str] | None = None,
) -> Demand:
    """What `create` would cost with these arguments, or its ConfigError. Nothing is built."""
    config, stream = _checked(config, sample_rate, outputs)
    return KINDS[config.kind].demand(config, stream)


def _checked(
    config: Mapping[str, Any] | ReceiverConfig, sample_rate: float, outputs: Iterable[str] | None
) -> tuple[ReceiverConfig, Stream]:
    config = parse(config)
    core = KINDS[config.kind]
    plain = isinstance(sample_rate, numbers.Real) and not isinstance(sample_rate, bool)
    if not (plain and 1e-9 <= sample_rate <= 1e12):
        raise ConfigError("sample_rate", sample_rate, "it must be a number from 1e-9 to 1e12")
    if outputs is None:
        outputs = [name for name, output in core.outputs.items() if not output.optional]
    names = list(outputs) if isinstance(outputs, Iterable) else []
    if not names or not all(isinstance(name, str) and name in core.outputs for name in names):
        raise ConfigError("outputs", outputs, f"it must list some of {', '.join(core.outputs)}")
    stream = Stream(float(sample_rate), tuple(dict.fromkeys(names)), real=not core.takes_complex)
    return config, stream


def restore(blob: bytes, *, model: Mapping[str, Any] | None = None) -> Receiver:
    """Make a receiver that carries on exactly where `Receiver.snapshot` was called.

    If its model has Python functions, they are taken from `model`.
    """
    try:
        if not isinstance(blob, bytes | bytearray | memoryview):
            raise ValueError(f"it must be bytes, not {type(blob).__name__}")
        description, arrays = _snapshot.unpack(bytes(blob))
        config = _snapshot.with_functions(description.config, model)
        receiver = create(config, description.sample_rate, description.outputs)
        receiver._load(description, arrays)
    except ValueError as error:
        raise ValueError(f"`snapshot` cannot be restored: {error}") from None
    return receiver


def warm_up(kinds: Iterable[str] | None = None) -> None:
    """Compile the kernels of these kinds, or of all, or load them from the disk cache."""
    names = list(KINDS if kinds is None else kinds)
    if not all(isinstance(name, str) and name in KINDS for name in names):
        raise ConfigError("kinds", kinds, f"it must list some of {', '.join(KINDS)}")
    tone = np.r_[np.zeros(600), np.exp(0.1j * np.arange(8_000))]
    for kind in names:
        core = KINDS[kind]
        signals = [tone.real, tone] if core.takes_complex else [tone.real]
        signals += [s.astype(np.complex64 if s is tone else np.float32) for s in signals]
        on_model = issubclass(core, Filter)  # which takes every sample in double precision
        for settings in core.rehearsals:
            for signal in signals[:1] if on_model else signals:
                receiver = create({"kind": kind, **settings}, 48_000, core.outputs)
                receiver.process(np.ones((9, receiver.width)) if on_model else signal)
                receiver.retune(core.rehearsals[0])
                receiver.flush()
