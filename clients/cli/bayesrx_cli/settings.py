"""Configs and numbers as they are typed on a command line."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))([kKMG]|[eE][+-]?\d+)?")
_SCALES = {"k": "e3", "K": "e3", "M": "e6", "G": "e9"}


def _value(text: str) -> Any:
    """JSON, a number such as 30k, or else the text itself."""
    try:
        return json.loads(text)
    except ValueError:
        if match := _NUMBER.fullmatch(text.strip()):
            return float(match[1] + _SCALES.get(match[2], match[2] or ""))
        return text.strip()


def read_number(
    text: str | None, flag: str, rule: str, least: float = 0, most: float = 1e300
) -> float | None:
    if text is None:
        return None
    # With the unit written out, an m can only mean mega.
    plain = re.sub(r"(?i) ?([kmg]?)hz$| ?db$", lambda unit: (unit[1] or "").upper(), text.strip())
    number = _value(plain)
    if type(number) not in (int, float) or not least <= number <= most:
        raise ValueError(f"`{flag}` is {text!r}; {rule}")
    return float(number)


def read_rate(text: str | None) -> float | None:
    rule = "it must be a positive number: 48000, 250k, 2.4M"
    return read_number(text, "--sample-rate", rule, 1e-300)


def read_config(text: str, changes: list[str], flag: str = "--receiver") -> dict[str, Any]:
    """From a kind, JSON or a file, with each `path.to.field=value` applied."""
    config = _load(text.strip(), flag)
    for change in changes:
        path, equals, value = change.partition("=")
        if not (equals and path):
            raise ValueError(f"`--set` is {change!r}; it must be like channel.offset_hz=30e3")
        group, (*parents, name) = config, path.strip().split(".")
        for parent in parents:
            if not isinstance(group.get(parent), dict):
                group[parent] = {}
            group = group[parent]
        group[name] = _value(value)
    return config


def _load(text: str, flag: str) -> dict[str, Any]:
    if re.fullmatch(r"\w+", text):
        return {"kind": text}
    inline = text.startswith(("{", "["))
    data = text.encode() if inline else Path(text).read_bytes()
    language = "TOML" if not inline and text.lower().endswith(".toml") else "JSON"
    try:
        source = data.decode(json.detect_encoding(data))  # editors add marks, and some write UTF-16
        config = tomllib.loads(source) if language == "TOML" else json.loads(source)
    except ValueError as error:
        raise ValueError(f"`{flag}` is not valid {language}: {error}") from None
    if not isinstance(config, dict):
        raise ValueError(f'`{flag}` must hold an object such as {{"kind": "fm"}}')
    return config
