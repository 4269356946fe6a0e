"""A GNU Radio block that sends its input to a bayesrx service, and gives back the outputs.

A Python block learns that its input has ended only in `stop`, when it can give nothing more. So a
sink sends the samples and flushes in `stop`, and a source for each port gives out the rows.
"""

import re
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from gnuradio import gr
from numpy.typing import NDArray

import bayesrx_client

__all__ = ["Receiver"]

_Array = NDArray[Any]
_DONE = -1  # from `work`
_MOST_ROWS = 1 << 16  # waiting at a port, beyond which the input waits too
_WAIT_SECONDS = 0.02  # `work` must return now and then, or the flowgraph could not be stopped


def _parse(text: str) -> tuple[str, tuple[int, ...]]:
    """An output's name, and a place within its rows."""
    if not (match := re.fullmatch(r"(\w+)((?:\[\d+\])*)", text.strip())):
        raise ValueError(f"`outputs` has {text!r}; it must be like audio, or state[0]")
    return match[1], tuple(map(int, re.findall(r"\d+", match[2])))


class _Port(gr.sync_block):  # type: ignore[misc]
    """Runs are counted, as a flowgraph may start again and its blocks start in any order."""

    def __init__(self, output: str, place: tuple[int, ...], row: np.dtype[Any]) -> None:
        if place not in set(np.ndindex(row.shape)):
            example = output + "[0]" * len(row.shape)
            rule = f"a port takes one number of each, as {example}"
            raise ValueError(f"the rows of `{output}` have shape {row.shape}; {rule}")
        self.dtype = np.dtype({"f": np.float32, "c": np.complex64}.get(row.base.kind, row.base))
        gr.sync_block.__init__(self, f"bayesrx {output}", None, [self.dtype])
        self._output = output
        self._pick: tuple[slice | int, ...] = (slice(None), *place)
        self._parts, self._changed = deque[_Array](), threading.Condition()
        self._stops = self._ends = self._waiting = 0

    def give(self, rows: Mapping[str, _Array]) -> None:
        part = rows[self._output][self._pick].astype(self.dtype)
        with self._changed:
            if len(part) and self.is_wanted():
                self._parts.append(part)
                self._waiting += len(part)
                self._changed.notify_all()

    def end(self) -> None:
        with self._changed:
            self._ends += 1
            self._changed.notify_all()

    def is_wanted(self) -> bool:
        return self._stops <= self._ends

    def has_room(self) -> bool:
        with self._changed:
            return self._changed.wait_for(
                lambda: self._waiting < _MOST_ROWS or not self.is_wanted(), _WAIT_SECONDS
            )

    def work(self, input_items: list[_Array], output_items: list[_Array]) -> int:
        with self._changed:
            self._changed.wait_for(lambda: self._parts or self._ends > self._stops, _WAIT_SECONDS)
            if not self._parts:
                return _DONE if self._ends > self._stops else 0
            part = self._parts.popleft()
            count = min(len(part), len(output_items[0]))
            output_items[0][:count] = part[:count]
            if count < len(part):
                self._parts.appendleft(part[count:])
            self._waiting -= count
            self._changed.notify_all()
            return count

    def stop(self) -> bool:
        self._stops += 1
        return True


class _Sender(gr.sync_block):  # type: ignore[misc]
    def __init__(
        self,
        sample: np.dtype[Any],
        connect: Callable[[], bayesrx_client.Receiver],
        ports: list[_Port],
    ) -> None:
        gr.sync_block.__init__(self, "bayesrx receiver", [sample], None)
        self._connect, self._ports = connect, ports
        self.session: bayesrx_client.Receiver | None = None
        self.calling = threading.Lock()

    def work(self, input_items: list[_Array], output_items: list[_Array]) -> int:
        if not any(port.is_wanted() for port in self._ports):
            return _DONE
        if not all(port.has_room() for port in self._ports):
            return 0
        samples = input_items[0]
        return len(samples) if self._call(lambda session: session.process(samples)) else _DONE

    def stop(self) -> bool:
        if self.session:
            self._call(bayesrx_client.Receiver.flush)
        with self.calling:
            self._close()
        for port in self._ports:
            port.end()
        return True

    def _call(self, call: Callable[[bayesrx_client.Receiver], Mapping[str, _Array]]) -> bool:
        """An exception would end only this thread, and leave the flowgraph hanging."""
        with self.calling:
            try:
                self.session = self.session or self._connect()
                rows = call(self.session)
            except (ValueError, ConnectionError) as error:
                gr.logger(self.name()).error(str(error))
                self._close()
                return False
        for port in self._ports:
            port.give(rows)
        return True

    def _close(self) -> None:
        if self.session:
            self.session.close()
        self.session = None


class Receiver(gr.hier_block2):  # type: ignore[misc]
    """A session for each run of the flowgraph, with a port for each of `outputs`.

    Each port runs at its own output's rate. When the input ends, the rows held back follow.
    """

    def __init__(
        self,
        url: str,
        config: Mapping[str, Any],
        sample_rate: float,
        outputs: Iterable[str],
        real: bool = False,
    ) -> None:
        picks = [_parse(text) for text in ([outputs] if isinstance(outputs, str) else outputs)]
        names, settings = list(dict.fromkeys(name for name, _ in picks)), dict(config)

        def connect() -> bayesrx_client.Receiver:
            return bayesrx_client.connect(url, settings, sample_rate, names)

        # The service knows the ports' types; and bad settings fail here, not in a thread.
        with connect() as trial:
            ports = [_Port(name, place, trial.output_dtypes[name]) for name, place in picks]
            shape = (trial.width,) if trial.width > 1 else ()
        sample = np.dtype((np.float32 if real else np.complex64, shape))
        taken = gr.io_signature(1, 1, sample.itemsize)
        given = gr.io_signature.makev(len(ports), len(ports), [p.dtype.itemsize for p in ports])
        gr.hier_block2.__init__(self, "bayesrx receiver", taken, given)
        self._settings, self._sender = settings, _Sender(sample, connect, ports)
        self.connect(self, self._sender)
        for number, port in enumerate(ports):
            self.connect(port, (self, number))

    def retune(self, changes: Mapping[str, Any]) -> None:
        """Change some settings, even while it runs."""
        with self._sender.calling:
            if self._sender.session:
                self._sender.session.retune(changes)
            _merge(self._settings, changes)


def _merge(settings: dict[str, Any], changes: Mapping[str, Any]) -> None:
    for name, value in changes.items():
        if isinstance(value, Mapping) and isinstance(settings.get(name), Mapping):
            settings[name] = dict(settings[name])
            _merge(settings[name], value)
        else:
            settings[name] = value
