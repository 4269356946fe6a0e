"""The header that GNU Radio's ZMQ sinks put before the items when they pass tags."""

import struct

_MAGIC = b"\xf0\x5f\x01"  # 0x5FF0, and version 1
_HEAD = struct.Struct("<3xQQ")  # the first item's offset, and how many tags follow

# Serialised PMT values, by their first byte.
_SIZES = {0: 0, 1: 0, 3: 4, 4: 8, 5: 16, 6: 0, 11: 8, 13: 8}
_SYMBOL, _UNIFORM, _PAIRS, _LISTS = 2, 10, (7, 9), (8, 12)
_ELEMENTS = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # bytes, for each kind of uniform vector


def split_header(message: bytes) -> tuple[int, bytes] | None:
    """The first item's offset in the stream, and the items. None if there is no such header."""
    if not message.startswith(_MAGIC):
        return None
    try:
        (offset, count), at = _HEAD.unpack_from(message), _HEAD.size
        for _ in range(count):
            at = _after_values(message, at + 8, 3)  # its offset; then key, value and source
    except (struct.error, LookupError):
        return None
    return (offset, message[at:]) if at <= len(message) else None


def _after_values(data: bytes, at: int, count: int) -> int:
    while count:
        kind, at, count = data[at], at + 1, count - 1
        if kind == _SYMBOL:
            at += 2 + struct.unpack_from(">H", data, at)[0]
        elif kind in _PAIRS:
            count += 2
        elif kind in _LISTS:
            count, at = count + struct.unpack_from(">I", data, at)[0], at + 4
        elif kind == _UNIFORM:
            element, length, padding = struct.unpack_from(">BIB", data, at)
            at += 6 + padding + length * _ELEMENTS[element]
        else:
            at += _SIZES[kind]
    return at
