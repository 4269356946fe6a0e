"""The shared store. A session is one hash, and each change is one script, so it is atomic.

bayesrx:format         the format's version
bayesrx:session:ID     `revision`, `record`, and each checkpoint's snapshot under its index
bayesrx:ids            every id, in order
bayesrx:written        every id, by the time of its last write
bayesrx:node:NODE      a node's pulse
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from bayesrx_service.stores.backend import (
    FORMAT,
    PULSE_SECONDS,
    Backend,
    Stored,
    StoreError,
    Write,
    check_format,
)

_FORMAT, _IDS, _WRITTEN = "bayesrx:format", "bayesrx:ids", "bayesrx:written"
_SESSION, _NODE = "bayesrx:session:", "bayesrx:node:"

# Out of memory, Redis refuses only a script's first write, so the one that grows comes first.
_WRITE = """
local id, expected, now, keep = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
if (redis.call('HGET', KEYS[1], 'revision') or '') ~= expected then return 0 end
redis.call('HSET', KEYS[1], unpack(ARGV, 6))
for _, field in ipairs(redis.call('HKEYS', KEYS[1])) do
  if tonumber(field) and not string.find(keep, ',' .. field .. ',', 1, true) then
    redis.call('HDEL', KEYS[1], field)
  end
end
redis.call('ZADD', KEYS[2], 0, id)
redis.call('ZADD', KEYS[3], now, id)
redis.call('SETNX', KEYS[4], ARGV[5])
return 1
"""
_DELETE = """
if tonumber(redis.call('ZSCORE', KEYS[3], ARGV[1]) or 0) >= tonumber(ARGV[2]) then return 0 end
redis.call('ZREM', KEYS[2], ARGV[1])
redis.call('ZREM', KEYS[3], ARGV[1])
return redis.call('DEL', KEYS[1])
"""


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except redis.RedisError as error:
        unreachable = isinstance(error, redis.ConnectionError | redis.TimeoutError)
        raise StoreError(f"Redis: {error}", unreachable) from None


def _keys(id: str) -> list[str]:
    return [_SESSION + id, _IDS, _WRITTEN, _FORMAT]


class Redis(Backend):
    def __init__(self, url: str) -> None:
        # No retries: a write that was done, but not answered, would look like a rival's.
        self._db: Any = redis.Redis.from_url(
            url, socket_timeout=2, socket_connect_timeout=2, retry=Retry(NoBackoff(), 0)
        )
        with _failures():
            check_format(int(self._db.get(_FORMAT) or FORMAT))

    def write(self, writes: list[Write], now: float) -> list[bool]:
        with _failures(), self._db.pipeline(transaction=True) as batch:
            for write in writes:
                keep = f",{','.join(map(str, write.keep))},"
                fields = ["revision", write.new.revision, "record", write.new.record]
                values = [write.id, write.expected, now, keep, FORMAT, *fields]
                batch.eval(_WRITE, 4, *_keys(write.id), *values, *chain(*write.snapshots.items()))
            return [bool(done) for done in batch.execute()]

    def read(self, ids: list[str]) -> list[Stored | None]:
        with _failures(), self._db.pipeline(transaction=False) as batch:
            for id in ids:
                batch.hmget(_SESSION + id, "revision", "record")
            return [
                revision and Stored(revision.decode(errors="replace"), record or b"")
                for revision, record in batch.execute()
            ]

    def revisions(self, ids: list[str]) -> list[str | None]:
        with _failures(), self._db.pipeline(transaction=False) as batch:
            for id in ids:
                batch.hget(_SESSION + id, "revision")
            found = batch.ping().execute()[:-1]
        return [revision and revision.decode(errors="replace") for revision in found]

    def snapshot(self, id: str, index: int) -> bytes | None:
        with _failures():
            snapshot: bytes | None = self._db.hget(_SESSION + id, str(index))
        return snapshot

    def ids(self, after: str, limit: int) -> list[str]:
        with _failures():
            return [id.decode() for id in self._db.zrangebylex(_IDS, f"({after}", "+", 0, limit)]

    def count(self) -> int:
        with _failures():
            return int(self._db.zcard(_IDS))

    def delete(self, id: str) -> bool:
        return self._delete_if_older(id, 1e300)

    def _delete_if_older(self, id: str, before: float) -> bool:
        with _failures():
            return bool(self._db.eval(_DELETE, 4, *_keys(id), id, before))

    def expire(self, before: float, limit: int) -> list[str]:
        with _failures():
            old = [id.decode() for id in self._db.zrangebyscore(_WRITTEN, "-inf", before, 0, limit)]
        return [id for id in old if self._delete_if_older(id, before)]

    def beat(self, node: str, padding: int) -> None:
        with _failures():  # Redis goes by the memory in use, not by the size of a write
            self._db.set(_NODE + node, time.time(), px=int(PULSE_SECONDS * 1000))

    def pulse(self, node: str) -> float | None:
        with _failures():
            pulse = self._db.get(_NODE + node)
        return None if pulse is None else float(pulse)

    def close(self) -> None:
        self._db.close()
