"""Samples from plain text or CSV."""

import csv
import io
import itertools
import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import IO

import numpy as np

from bayesrx_client._files import cells
from bayesrx_protocol.formats import Array

ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".tab")
_SPACES = " "  # as a delimiter, any run of them
_BOXED = "||"  # as a delimiter, bars between the cells and around them, as in Markdown
_LOOK, _BLOCK = 200, 8_192  # lines
_LONGEST_CELL = 50  # lines
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*$')
_CLOSING_QUOTE = re.compile(r'(?:[^"]|"")*"(?:[,;\t|]|$)')
_FENCE = re.compile(r"\s*(?:```|~~~)\w*\s*")
_RULE = re.compile(r"(?=.*[-=_]{3})[-=_+|:,;\s]+|\|[-|: ]+")


@dataclass(frozen=True)
class Picks:
    """Each column is given by its name, or by its number from 1."""

    columns: tuple[str, ...] = ()
    time_column: str | None = None
    decimal: str | None = None


def _lines(stream: IO[bytes], label: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, without the empty ones."""
    buffered = io.BufferedReader(stream)  # type: ignore[type-var]
    encoding = json.detect_encoding(buffered.peek(4)[:4])  # by its mark, or else by its zeros
    text = io.TextIOWrapper(
        buffered, encoding, errors="surrogateescape" if "8" in encoding else "replace"
    )
    for place, line in _records(enumerate(iter(lambda: text.readline(1 << 20), ""), 1)):
        if not line.isascii() and re.search("[\udc80-\udcff]", line):  # an older Windows code page
            line = line.encode(errors="surrogateescape").decode("cp1252", errors="replace")
        line = line.strip("\n\x1a\ufeff")
        if "\0" in line.strip("\0"):
            raise ValueError(f"{label} is not text; if it is raw samples, give --format")
        if (line.strip(' \t,;|"\0') or line == '""') and not _FENCE.fullmatch(line):
            yield place, line


def _records(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Joins the lines of a quoted cell. A quote that nothing closes soon is only a character."""
    for place, line in lines:
        held = [(place, line)]
        if line.count('"') % 2 and _OPEN_QUOTE.search(line) and not _is_comment(line):
            for entry in itertools.islice(lines, _LONGEST_CELL):
                held.append(entry)
                if entry[1].count('"') % 2:
                    if _CLOSING_QUOTE.match(entry[1]):
                        held = [(place, " ".join(part.rstrip("\n") for _, part in held))]
                    break
        yield from held


def _split(line: str, delimiter: str) -> list[str]:
    if not delimiter:
        return [line.strip().strip('"')]
    if delimiter == _BOXED:
        line, delimiter = line.strip().removeprefix("|").removesuffix("|"), "|"
    if '"' in line:
        line = line.strip().replace("\t", " ") if delimiter == _SPACES else line
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split(None if delimiter == _SPACES else delimiter)


def _is_data(row: list[str]) -> bool:
    """Whether some cell is a number."""
    return any(cells.is_numeral(cells.tidy(cell)) for cell in row)


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The first that splits the last lines evenly. None, for one column."""
    body = lines[len(lines) // 2 :]
    if body and all(re.fullmatch(r"\s*\|.*\|\s*", line) for line in body):
        return _BOXED
    for delimiter in ("\t", ";", "|", ",", _SPACES):
        counts = [len(_split(line, delimiter)) for line in body]
        if sum(count > 1 for count in counts) <= len(counts) * 0.9:
            continue
        first = next((n for n, line in enumerate(lines) if re.match(r"\W*\d", line)), 0)
        lone_heading = first and len(_split(lines[first - 1], delimiter)) == 1
        whole = all(
            cells.is_numeral(cells.tidy(line)) and not re.search(r"[,.] ", line) for line in body
        )
        one_number = whole and cells.decimal_marks(map(cells.tidy, body)) != ""
        one_number = one_number and all(
            any(cells.number(line, mark) is not None for mark in ".,") for line in body
        )
        if delimiter == "," and decimal == "," and not any('"' in line for line in body):
            continue
        if delimiter in ", " and one_number and lone_heading:
            continue
        return delimiter
    return ""


class Table:
    """`blocks` gives (samples, times), with a column of samples for each one that is picked.

    With `any_column`, a table that needs a pick and has none gives its rows with no columns.
    """

    def __init__(
        self, stream: IO[bytes], label: str, picks: Picks, live: bool, any_column: bool = False
    ) -> None:
        self._label, self._live = label, live
        lines = _lines(stream, label)
        head = list(itertools.islice(lines, 12 if live else _LOOK))
        told = re.fullmatch(r'"?sep=(.)"?\W*', head[0][1]) if head else None
        notes = [(place, line) for place, line in head if _is_comment(line)]
        head = [entry for entry in head[bool(told) :] if entry not in notes]
        head = _without_top_rules(head)
        texts = [line for _, line in head if not _RULE.fullmatch(line)]
        self._delimiter = told[1] if told else _delimiter(texts, picks.decimal)
        rows = [_split(line, self._delimiter) for _, line in head]
        start = _first_sample(rows)
        if start is None:
            raise ValueError(f"{label} holds no numbers")
        self._labelled = _is_summary(rows[start])  # then such words are the samples' own labels
        if max(map(_filled, rows)) == 1:
            self._warn_of_doubt(head[: start + 1])
        rows[start:] = [row for row in rows[start:] if self._labelled or not _is_summary(row)]
        self._count = max(_filled(row) for row in rows[start:])
        above = [
            _split(line.lstrip("#%/ \t"), self._delimiter)
            for at, line in notes
            if at < head[start][0]
        ]
        self._heading = _heading([*above[-1:], *rows[:start]], self._count, picks)
        self._count = max(self._count, _filled(self._heading))

        self._time = (
            None if picks.time_column is None else self._find(picks.time_column, "--time-column")
        )
        self._columns = [self._find(name, "--column") for name in picks.columns] or self._only(
            rows[start:], any_column
        )
        self.width = len(self._columns)
        self._mark = picks.decimal or self._decimal(rows[start:])
        self._lines = itertools.chain(head[start:], lines)
        self._epoch: datetime | None = None

    def _warn_of_doubt(self, top: list[tuple[int, str]]) -> None:
        """In a lone column, nothing tells units under the heading from a bad first sample."""
        if len(top) > 2:
            self._warn(*top[-2], "is taken as a heading, not as a sample")
        if len(top) > 1 and top[-1][1].strip() in ("-", "--", "–", "—"):
            self._warn(*top[-1], "is taken as a missing sample, not as a heading")

    def _warn(self, place: int, line: str, text: str) -> None:
        warnings.warn(f"line {place} of {self._label}, {line.strip()[:40]!r}, {text}", stacklevel=1)

    @property
    def names(self) -> list[str]:
        """Of all its columns. One with no heading has its number."""
        heading = [*self._heading, *[""] * self._count][: self._count]
        return [name.strip() or str(n) for n, name in enumerate(heading, 1)]

    def _names(self) -> str:
        names = [name.strip() for name in self._heading if name.strip()]
        return ", ".join(map(repr, names)) if names else f"1 to {self._count}"

    def _find(self, name: str, flag: str) -> int:
        for fold in (str.strip, _folded):
            found = [n for n, each in enumerate(self._heading) if fold(each) == fold(name)]
            if len(found) > 1:
                raise ValueError(
                    f"{self._label} has {len(found)} columns named {name!r}; give a number"
                )
            if found:
                return found[0]
        if name.isdecimal() and 1 <= int(name) <= self._count:
            return int(name) - 1
        raise ValueError(f"`{flag}` is {name!r}; the columns of {self._label} are {self._names()}")

    def _only(self, rows: list[list[str]], any_column: bool) -> list[int]:
        numeric = {n for row in rows for n, cell in enumerate(row) if _is_data([cell])} - {
            self._time
        }
        if len(numeric) == 1:
            return list(numeric)
        if any_column:
            return []
        advice = "; or if that comma is a decimal one, give --decimal ,"
        advice *= self._delimiter == "," and self._count == 2 and not self._heading
        raise ValueError(f"pick from {self._label} with --column: it has {self._names()}{advice}")

    def _decimal(self, rows: list[list[str]]) -> str:
        wanted = [*self._columns, self._time]
        picked = [cells.tidy(cell) for row in rows for n, cell in enumerate(row) if n in wanted]
        marks = cells.decimal_marks(picked)
        if len(marks) == 2:  # the other columns may settle it
            marks = cells.decimal_marks(cells.tidy(cell) for row in rows for cell in row) or marks
        doubtful = [c for c in picked if "," in c or ("." in c and self._delimiter == ";")]
        if len(marks) == 2 and doubtful:
            rule = "it could be read two ways, so give --decimal . or --decimal ,"
            raise ValueError(f"{self._label} has the number {doubtful[0]!r}; {rule}")
        if len(marks) == 2 and self._delimiter == ";":
            return ""  # the first number with a mark will tell
        return marks[:1] or "."

    def _value(self, cell: str, place: int) -> float:
        if not self._mark and len(marks := cells.decimal_marks([cells.tidy(cell)])) == 1:
            self._mark = marks
        unsure = not self._mark and re.search("[.,]", cell)
        if unsure or (value := cells.number(cell, self._mark or ".")) is None:
            advice = "it must be a number, or empty if it is missing; see --column and --decimal"
            raise ValueError(f"line {place} of {self._label} has {cell.strip()[:40]!r}; {advice}")
        return value

    def _seconds(self, cell: str, place: int) -> float:
        if not cells.is_numeral(cells.tidy(cell)) and (moment := cells.moment(cell)):
            self._epoch = self._epoch or moment
            return (moment - self._epoch).total_seconds()
        if (seconds := cells.number(cell, self._mark or ".")) is None or not np.isfinite(seconds):
            advice = "a time must be in seconds, or like 2024-05-31T16:11:06.8"
            raise ValueError(f"line {place} of {self._label} has {cell.strip()[:40]!r}; {advice}")
        return seconds

    def _rows(self) -> Iterator[list[float]]:
        latest = -np.inf
        for place, line in self._lines:
            row = _split(line, self._delimiter)
            if _is_comment(line) or row == self._heading:  # files that were joined repeat it
                continue
            if self._count > 1 and _RULE.fullmatch(line) and not re.search("[,;\t]", line):
                continue
            if not self._labelled and _is_summary(row):
                self._warn(place, line, "is a summary, and is left out")
                continue
            if len(row) != self._count and (
                _filled(row) > self._count or self._delimiter == _SPACES
            ):
                counts = f"{_filled(row)} cells, and the others have {self._count}"
                raise ValueError(f"line {place} of {self._label} has {counts}")
            row += [""] * (self._count - len(row))
            values = [self._value(row[n], place) for n in self._columns]
            if self._time is not None:
                if (now := self._seconds(row[self._time], place)) < latest:
                    raise ValueError(
                        f"the time goes back at line {place} of {self._label}; sort it"
                    )
                values.append(latest := now)
            yield values

    def blocks(self) -> Iterator[tuple[Array, Array | None]]:
        rows = self._rows()
        while block := list(itertools.islice(rows, 1 if self._live else _BLOCK)):
            values = np.array(block)
            yield values[:, : self.width], None if self._time is None else values[:, -1]


def _is_comment(line: str) -> bool:
    if not (line := line.lstrip()).startswith(("#", "%", "//")):
        return False
    first = re.split(r"[,;|\t]", line)[0]
    return not (line.upper().startswith("#N/A") or (first.strip("# ") and cells.is_failure(first)))


def _is_summary(row: list[str]) -> bool:
    """Whether it is a total, or the like, and says so in its first cell."""
    return len(row) > 1 and cells.is_summary(next(filter(str.strip, row), ""))


def _without_top_rules(head: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Without lines drawn around a heading. Among samples, dashes may stand for missing ones."""
    first = next((n for n, (_, line) in enumerate(head) if re.match(r"\W*\d", line)), len(head))
    return [entry for n, entry in enumerate(head) if n >= first or not _RULE.fullmatch(entry[1])]


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", name).strip().casefold()


def _filled(row: list[str]) -> int:
    """How many cells it has, without empty ones at its end."""
    return max((n + 1 for n, cell in enumerate(row) if cell.strip()), default=0)


def _first_sample(rows: list[list[str]]) -> int | None:
    """The row after the titles and headings: those with text where the last rows have numbers."""
    body = [row for row in rows[len(rows) // 2 :] if _is_data(row)]
    body = [row for row in body if not _is_summary(row)] or body
    if not body:
        return None
    numeric = {n for row in body for n, cell in enumerate(row) if _is_data([cell])}

    def is_sample(row: list[str]) -> bool:
        picked = [cells.tidy(cell) for n, cell in enumerate(row) if n in numeric]
        if len(row) > 1 and set("".join(picked)) <= set("-–—") and not _is_data(row):
            return False  # units, for columns that have none
        readable = all(cells.is_numeral(c) or cells.number(c, ".") is not None for c in picked)
        return readable and len(row) >= min(map(_filled, body)) and (any(picked) or len(row) == 1)

    def is_spoiled(n: int) -> bool:
        """A sample with a bad cell, which must be reported and not skipped as a second heading."""
        numbers = sum(_is_data([cell]) for k, cell in enumerate(rows[n]) if k in numeric)
        headed = any(_filled(row) >= _filled(rows[n]) and not _is_data(row) for row in rows[:n])
        if len(rows[n]) == 1 == max(map(_filled, body)):
            cell = cells.tidy(rows[n][0])
            numeric_start = re.match(r"[+-]?[.,]?\d(?!/)", cell) and (headed or " " not in cell)
            failed = headed and cells.is_failure(cell)
            return failed or (bool(numeric_start) and all(map(is_sample, rows[n + 1 : n + 2])))
        return headed and 2 * numbers >= len(numeric) and len(rows[n]) >= min(map(_filled, body))

    def is_spacer(n: int) -> bool:
        """An empty cell between a title and a heading."""
        return not _filled(rows[n]) and not all(map(is_sample, rows[n + 1 : n + 2]))

    found = (n for n, row in enumerate(rows) if is_sample(row) or is_spoiled(n))
    return next((n for n in found if not is_spacer(n)), None)


def _heading(above: list[list[str]], count: int, picks: Picks) -> list[str]:
    """The row above the samples that has the names asked for, or else the first full one."""
    asked = {_folded(name) for name in picks.columns}
    named = [row for row in above if asked & set(map(_folded, row))]
    return next(iter(named[-1:] or [row for row in above if _filled(row) >= count]), [])
