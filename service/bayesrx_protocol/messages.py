"""What a client may send as text. Checked by hand: this is the path of one observation."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic_core import from_json

from bayesrx_protocol.errors import ProtocolError, bad_field
from bayesrx_protocol.formats import Array, SampleFormat, sample_format

MAX_MESSAGE_BYTES = 16 << 20
MAX_GAP = 1 << 22  # samples in one message; its reply has rows for all of them

_ANYWHERE = {"type", "tag", "index"}
_FIELDS = {
    "samples": _ANYWHERE | {"y", "samples", "t"},
    "gap": _ANYWHERE | {"count"},
    "flush": _ANYWHERE,
    "format": _ANYWHERE | {"format"},
}
_NUMBERS = (float, int)  # compared by type, so that true and false are not among them


@dataclass(slots=True)
class Message:
    """One of: samples, a gap, a flush, or a new format."""

    samples: Array | None = None
    gap: int = 0
    flush: bool = False
    format: SampleFormat | None = None
    index: int | None = None
    tag: Any = None


def parse_object(text: str | bytes, field: str = "message") -> dict[str, Any]:
    """A JSON object. NaN and Infinity, as Python writes them, are allowed."""
    try:
        document = from_json(
            text.removeprefix(b"\xef\xbb\xbf") if isinstance(text, bytes) else text
        )
    except ValueError as error:
        raise ProtocolError("bad_json", f"the {field} is not JSON: {error}", field) from None
    if type(document) is not dict:
        raise bad_field(field, document, "it must be a JSON object")
    return document


def parse_message(document: dict[str, Any], is_complex: bool) -> Message:
    kind = document.get("type", "samples")
    if type(kind) is not str or kind not in _FIELDS:
        raise bad_field("type", kind, f"it must be one of {', '.join(_FIELDS)}, or left out")
    if not document.keys() <= _FIELDS[kind]:
        name = min(document.keys() - _FIELDS[kind])
        rule = f"there is no such field (there are: {', '.join(sorted(_FIELDS[kind]))})"
        raise bad_field(name, document[name], rule)
    message = Message(index=document.get("index"), tag=document.get("tag"))
    if message.index is not None and type(message.index) is not int:
        raise bad_field("index", message.index, "it must be a whole number")
    if kind == "samples":
        message.samples = _samples(document, is_complex)
    elif kind == "gap":
        message.gap = document.get("count", ...)
        if type(message.gap) is not int or not 0 <= message.gap <= MAX_GAP:
            raise bad_field("count", message.gap, f"it must be a whole number from 0 to {MAX_GAP}")
    elif kind == "format":
        message.format = sample_format(document.get("format", ...))
    else:
        message.flush = True
    return message


def _samples(document: dict[str, Any], is_complex: bool) -> Array:
    single = "y" in document
    if single == ("samples" in document):
        raise bad_field("y", document.get("y", ...), "give either `y` or `samples`")
    values = [document["y"]] if single else document["samples"]
    if type(values) is not list:
        raise bad_field("samples", values, "it must be a list")
    if (times := document.get("t")) is not None:
        times = times if type(times) is list else [times]
        if len(times) != len(values) or any(type(time) not in _NUMBERS for time in times):
            raise bad_field("t", document["t"], "it must hold one number for each sample")

    samples = np.empty(len(values), np.complex128 if is_complex else np.float64)
    for n, value in enumerate(values):
        try:
            if not is_complex or value is None:
                samples[n] = _number(value)
            elif type(value) is list and len(value) == 2:
                samples[n] = complex(_number(value[0]), _number(value[1]))
            else:
                raise TypeError
        except TypeError:
            form = "complex, so it must be [i, q]" if is_complex else "real, so it must be a number"
            rule = f"the session's format is {form} or null"
            raise bad_field("y" if single else f"samples[{n}]", value, rule) from None
    return samples


def _number(value: Any) -> float:
    if type(value) is float:
        return value
    if type(value) is int:
        return float(value) if abs(value) < 1e300 else math.inf
    if value is None:
        return math.nan
    raise TypeError
