"""Results, as text and as binary frames."""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic_core import from_json, to_json

from bayesrx_protocol.errors import ProtocolError
from bayesrx_protocol.formats import Array

_LENGTH = struct.Struct("<I")
_PIECE = 2048  # rows written as text at once; between pieces, other threads get the GIL


@dataclass(slots=True)
class Result:
    """`header` is every field but `outputs`."""

    header: dict[str, Any]
    outputs: dict[str, Array]

    @property
    def nbytes(self) -> int:
        return sum(rows.nbytes for rows in self.outputs.values())

    def text(self) -> str:
        if all(len(rows) <= _PIECE for rows in self.outputs.values()):
            return short_text(self.header, self.outputs).decode()
        members = [f"{as_json(name)}:[{_pieces(rows)}]" for name, rows in self.outputs.items()]
        return f'{as_json(self.header)[:-1]},"outputs":{{{",".join(members)}}}}}'

    def binary(self) -> bytes:
        layout, parts, offset = {}, list[Any](), 0
        for name, rows in self.outputs.items():
            layout[name] = {"dtype": rows.dtype.str, "shape": rows.shape, "offset": offset}
            padding = -rows.nbytes % 8
            parts += [np.ascontiguousarray(rows), bytes(padding)]
            offset += rows.nbytes + padding
        header = as_json({**self.header, "outputs": layout}).encode()
        header += b" " * (-(_LENGTH.size + len(header)) % 8)
        return b"".join([_LENGTH.pack(len(header)), header, *parts])


def short_text(header: dict[str, Any], outputs: dict[str, Array]) -> bytes:
    """A result as text, in UTF-8, written in one piece."""
    lists = {}
    for name, rows in outputs.items():
        lists[name] = _listed(rows)
    return to_json({**header, "outputs": lists}, inf_nan_mode="null")


def row_texts(headers: list[dict[str, Any]], outputs: dict[str, Array]) -> list[bytes]:
    """The text of a result for each header, which has the next row of every output."""
    columns = [_listed(rows[:, None]) for rows in outputs.values()]
    return [
        to_json({**header, "outputs": dict(zip(outputs, row, strict=True))}, inf_nan_mode="null")
        for header, row in zip(headers, zip(*columns, strict=True), strict=True)
    ]


def as_json(document: object) -> str:
    """JSON that a browser takes: a number that is not finite becomes null."""
    return to_json(document, inf_nan_mode="null").decode()


def _listed(rows: Array) -> Any:
    return (np.stack([rows.real, rows.imag], -1) if rows.dtype.kind == "c" else rows).tolist()


def _pieces(rows: Array) -> str:
    return ",".join(
        as_json(_listed(rows[n : n + _PIECE]))[1:-1] for n in range(0, len(rows), _PIECE)
    )


def decode_reply(message: str | bytes) -> dict[str, Any]:
    """Parse a message from the server. A binary result's outputs become read-only arrays."""
    try:
        if isinstance(message, str):
            return dict(from_json(message))
        end = _LENGTH.size + _LENGTH.unpack_from(message)[0]
        reply = dict(from_json(message[_LENGTH.size : end]))
        for name, entry in reply["outputs"].items():
            dtype, shape, offset = np.dtype(entry["dtype"]), entry["shape"], entry["offset"]
            if dtype.kind not in "uifc" or min(offset, *shape) < 0:
                raise ValueError(f"the layout of `{name}` is impossible")
            reply["outputs"][name] = np.ndarray(shape, dtype, message, end + offset)
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, struct.error) as error:
        raise ProtocolError("bad_reply", f"the server's message is malformed: {error}") from None
    return reply
