"""A node's chores: its pulse, other nodes' changes, idle sessions and abandoned ones."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial

from bayesrx_service.logs import log
from bayesrx_service.sessions import Sessions
from bayesrx_service.stores.store import StoreDown

_LOOK_SECONDS = 0.25
_EXPIRED_AT_ONCE = 100
_STOPPING_SECONDS = 4


async def _look(sessions: Sessions) -> None:
    node = sessions.node
    used = [each for each in sessions.in_memory.values() if each.keeper.writer or each.watchers]
    ids = [session.id for session in used]
    await node.show_life(bool(node.store.problem) or any(each.keeper.writer for each in used))
    revisions = await node.store.ask(lambda db: db.revisions(ids))
    for session, revision in zip(used, revisions, strict=True):
        if revision != session.keeper.ledger.revision and not session.keeper.lock.locked():
            session.tend()


async def _unload(sessions: Sessions) -> None:
    before = time.monotonic() - sessions.node.keeping.idle_seconds
    for id, session in list(sessions.in_memory.items()):
        if session.closed or (session.is_idle and session.used < before):
            sessions.forget(id)
            log.debug("left memory", extra={"session": id})


async def _expire(sessions: Sessions) -> None:
    lifetime = sessions.node.keeping.expire_seconds
    for session in sessions.in_memory.values():  # a writer that is silent is still there
        if session.keeper.writer and time.time() - session.keeper.ledger.written > lifetime / 4:
            session.keeper.unsaved = True
            session.tend()
    before = time.time() - lifetime
    while ids := await sessions.node.store.ask(lambda db: db.expire(before, _EXPIRED_AT_ONCE)):
        for id in ids:
            sessions.forget(id)
            log.info("expired", extra={"session": id})


async def _every(seconds: float, chore: Callable[[], Awaitable[None]]) -> None:
    while True:
        await asyncio.sleep(seconds)
        try:
            await chore()
        except StoreDown:
            continue  # the store has said why
        except Exception:
            log.exception("a chore failed")


@asynccontextmanager
async def upkeep(sessions: Sessions) -> AsyncIterator[None]:
    """Do the chores until the server stops, and then take the last checkpoints."""
    keeping = sessions.node.keeping
    chores = [(_LOOK_SECONDS, _look), (min(keeping.idle_seconds / 4, 5), _unload)]
    if keeping.expire_seconds:
        chores.append((min(keeping.expire_seconds / 4, 60), _expire))
    tasks = [asyncio.create_task(_every(t, partial(chore, sessions))) for t, chore in chores]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        if last := [each.tend() for each in sessions.in_memory.values() if not each.is_idle]:
            await asyncio.wait(last, timeout=_STOPPING_SECONDS)
        for session in sessions.in_memory.values():
            if session.keeper.unsaved:
                facts = {"durable_index": session.keeper.ledger.durable_index}
                log.error("its last checkpoint failed", extra={"session": session.id, **facts})
        await sessions.node.store.close()
