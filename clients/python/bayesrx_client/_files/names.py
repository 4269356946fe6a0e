"""What a recording's name says of it."""

import re
from pathlib import Path

_ENDINGS = {
    ".cu8": "cu8",
    ".cs8": "ci8",
    ".cs16": "ci16_le",
    ".cf32": "cf32_le",
    ".cf64": "cf64_le",
    ".cfile": "cf32_le",
    ".complex": "cf32_le",
    ".f32": "rf32_le",
    ".f64": "rf64_le",
}
# As rtl_433 writes them: 433.92M is the centre frequency, and 250k or 2.4Msps the rate.
_RATE = re.compile(r"(?:^|[_\- ])(\d+(?:\.\d+)?)(k|[kmg]?sps)(?=$|[_\-. ])", re.IGNORECASE)
_SCALES = {"k": "e3", "m": "e6", "g": "e9", "s": ""}


def format_in(path: Path) -> str | None:
    return _ENDINGS.get(path.suffix.lower())


def rate_in(path: Path) -> float | None:
    """None unless the name gives exactly one rate."""
    rates = {float(number + _SCALES[unit[0].lower()]) for number, unit in _RATE.findall(path.name)}
    return rates.pop() if len(rates) == 1 else None
