"""One session's record, kept in step with the store.

Every write names the revision that it replaces, and whoever takes the session raises its epoch. So
a node that has lost a session finds that out at its next write, which does nothing.
"""

import secrets
import time
from dataclasses import replace

from bayesrx_protocol.errors import ProtocolError, bad_field
from bayesrx_service.record import Record, decode
from bayesrx_service.stores.backend import Stored, Write
from bayesrx_service.stores.store import Store


class Stale(Exception):
    """Another node has written the record since this one read it."""


def not_found(id: str) -> ProtocolError:
    return bad_field("id", id, "there is no such session", "not_found", 404)


class Ledger:
    """`record` is this node's view. It is ahead of `stored` only while the store is failing."""

    def __init__(self, id: str, store: Store, record: Record, revision: str = "") -> None:
        self.id, self.store = id, store
        self.record = self.stored = record
        self.revision = revision
        self.written = 0.0  # when this node last wrote it

    @classmethod
    async def open(cls, id: str, store: Store) -> "Ledger":
        [found] = await store.ask(lambda backend: backend.read([id]))
        if found is None:
            raise not_found(id)
        return cls(id, store, decode(found.record), found.revision)

    @property
    def is_ours(self) -> bool:
        return self.record.node == self.store.node

    @property
    def durable_index(self) -> int:
        return self.record.checkpoints[-1].index

    def claimed(self) -> Record:
        """The record, taken from whoever held it."""
        return replace(self.record, node=self.store.node, epoch=self.record.epoch + 1, writer=False)

    async def refresh(self) -> bool:
        """Take in what others have stored. False if that outdates this node's receiver."""
        [found] = await self.store.ask(lambda backend: backend.read([self.id]))
        if found is None:
            raise not_found(self.id)
        if found.revision == self.revision:
            return True
        theirs = decode(found.record)
        kept = self.is_ours and (
            theirs.node == self.store.node or theirs.epoch <= self.stored.epoch
        )
        self.stored, self.revision = theirs, found.revision
        if not kept:
            self.record = theirs
            return False
        # Others can only have asked for a retune. But a store that restarted may have forgotten.
        ours, present = self.record, {checkpoint.index for checkpoint in theirs.checkpoints}
        surviving = [checkpoint for checkpoint in ours.checkpoints if checkpoint.index in present]
        self.record = replace(
            ours,
            receiver=theirs.receiver if theirs.unplaced else ours.receiver,
            retunes=ours.placed + theirs.unplaced,
            checkpoints=surviving or theirs.checkpoints,
        )
        return True

    async def commit(self, record: Record, snapshots: dict[int, bytes] | None = None) -> None:
        new = Stored(secrets.token_hex(8), record.encode())
        keep = [checkpoint.index for checkpoint in record.checkpoints]
        if not await self.store.write(Write(self.id, self.revision, new, keep, snapshots or {})):
            raise Stale
        self.record = self.stored = record
        self.revision, self.written = new.revision, time.time()

    async def is_current(self) -> bool:
        return await self.store.ask(lambda backend: backend.revisions([self.id])) == [self.revision]

    def distrust(self) -> None:
        """Let the next `refresh` take whatever is stored."""
        self.record, self.revision = replace(self.record, node=""), "unknown"

    async def snapshot(self, index: int) -> bytes | None:
        return await self.store.ask(lambda backend: backend.snapshot(self.id, index))
