"""The embedded store: one SQLite file, which several servers on one machine may share."""

import json
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, compress
from pathlib import Path
from typing import Any

from bayesrx_service.stores.backend import (
    FORMAT,
    PULSE_SECONDS,
    Backend,
    Stored,
    StoreError,
    Write,
    check_format,
)

FILE_NAME = "sessions.sqlite3"
_SCHEMA = (
    "CREATE TABLE sessions (id TEXT PRIMARY KEY, revision TEXT NOT NULL, written REAL NOT NULL,"
    " record BLOB NOT NULL)",
    "CREATE INDEX sessions_by_age ON sessions (written)",
    "CREATE TABLE checkpoints (id TEXT NOT NULL REFERENCES sessions ON DELETE CASCADE,"
    " sample INTEGER NOT NULL, snapshot BLOB NOT NULL, PRIMARY KEY (id, sample))",
    "CREATE TABLE nodes (node TEXT PRIMARY KEY, pulse REAL NOT NULL, padding BLOB)",
    f"PRAGMA user_version = {FORMAT}",
)


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise StoreError(f"SQLite: {error}") from None


class Sqlite(Backend):
    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with _failures():
            self._db = sqlite3.connect(
                folder / FILE_NAME, timeout=5, isolation_level=None, check_same_thread=False
            )
        if version := self._one("PRAGMA user_version"):
            check_format(version)  # before anything is written
        for setting in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
            self._all(f"PRAGMA {setting}")
        self._all(f"PRAGMA journal_size_limit = {64 << 20}")
        if not version:
            with self._transaction():
                if not self._one("PRAGMA user_version"):  # another server may have come first
                    for statement in _SCHEMA:
                        self._all(statement)

    def _all(self, statement: str, *values: object) -> list[Any]:
        with _failures():
            return self._db.execute(statement, values).fetchall()

    def _one(self, statement: str, *values: object) -> Any:
        return next((row[0] for row in self._all(statement, *values)), None)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with _failures(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    def write(self, writes: list[Write], now: float) -> list[bool]:
        """In a few statements for them all, since each step takes the GIL from the event loop."""
        with self._transaction():
            found = self.revisions([write.id for write in writes])
            done = [(was or "") == w.expected for was, w in zip(found, writes, strict=True)]
            writes = list(compress(writes, done))
            self._insert(
                "INSERT INTO sessions VALUES {} ON CONFLICT (id) DO UPDATE SET revision ="
                " excluded.revision, written = excluded.written, record = excluded.record",
                [(w.id, w.new.revision, now, w.new.record) for w in writes],
            )
            self._all(
                "DELETE FROM checkpoints WHERE rowid IN (SELECT c.rowid FROM json_each(?) AS kept"
                " JOIN checkpoints AS c ON c.id = kept.key"
                " WHERE c.sample NOT IN (SELECT value FROM json_each(kept.value)))",
                json.dumps({write.id: write.keep for write in writes}),
            )
            self._insert(
                "REPLACE INTO checkpoints VALUES {}",
                [(w.id, *entry) for w in writes for entry in w.snapshots.items()],
            )
        return done

    def _insert(self, statement: str, rows: Sequence[tuple[object, ...]]) -> None:
        if rows:
            places = ",".join(f"({','.join('?' * len(row))})" for row in rows)
            self._all(statement.format(places), *chain(*rows))

    def read(self, ids: list[str]) -> list[Stored | None]:
        query = "SELECT revision, CAST(record AS BLOB) FROM sessions WHERE id = ?"
        return [next((Stored(*row) for row in self._all(query, id)), None) for id in ids]

    def revisions(self, ids: list[str]) -> list[str | None]:
        query = (
            "SELECT json_group_object(id, CAST(revision AS TEXT)) FROM sessions"
            " WHERE id IN (SELECT value FROM json_each(?))"
        )
        found = json.loads(self._one(query, json.dumps(ids)))
        return [found.get(id) for id in ids]

    def snapshot(self, id: str, index: int) -> bytes | None:
        query = "SELECT CAST(snapshot AS BLOB) FROM checkpoints WHERE id = ? AND sample = ?"
        snapshot: bytes | None = self._one(query, id, index)
        return snapshot

    def ids(self, after: str, limit: int) -> list[str]:
        query = "SELECT id FROM sessions WHERE id > ? ORDER BY id LIMIT ?"
        return [id for (id,) in self._all(query, after, limit)]

    def count(self) -> int:
        return int(self._one("SELECT count(*) FROM sessions"))

    def delete(self, id: str) -> bool:
        with self._transaction():
            self._all("DELETE FROM sessions WHERE id = ?", id)
            return bool(self._one("SELECT changes()"))

    def expire(self, before: float, limit: int) -> list[str]:
        query = "SELECT id FROM sessions WHERE written < ? LIMIT ?"
        with self._transaction():
            ids = [id for (id,) in self._all(query, before, limit)]
            for id in ids:
                self._all("DELETE FROM sessions WHERE id = ?", id)
        return ids

    def beat(self, node: str, padding: int) -> None:
        now = time.time()
        with self._transaction():
            self._all("DELETE FROM nodes WHERE pulse < ?", now - PULSE_SECONDS)
            self._all("REPLACE INTO nodes VALUES (?, ?, randomblob(?))", node, now, padding)

    def pulse(self, node: str) -> float | None:
        query = "SELECT pulse FROM nodes WHERE node = ? AND abs(pulse - ?) < ?"
        pulse: float | None = self._one(query, node, time.time(), PULSE_SECONDS)
        return pulse

    def close(self) -> None:
        self._db.close()
