"""The sessions that a server holds, in memory."""

import base64
import binascii
import secrets
import time

import bayesrx
from bayesrx_protocol.errors import ProtocolError, bad_field
from bayesrx_protocol.formats import sample_format
from bayesrx_protocol.requests import NewSession
from bayesrx_service.metrics import Metrics
from bayesrx_service.pacing import in_thread
from bayesrx_service.session import Session, check_format, config_errors


class Sessions:
    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._by_id: dict[str, Session] = {}

    async def create(self, request: NewSession) -> Session:
        format = sample_format(request.input.format, "input.format", "bad_request")
        receiver = await in_thread(_build, request)
        check_format(receiver, format, "input.format")
        id = f"{time.time_ns() // 1000:013x}{secrets.token_hex(6)}"  # sorts by age, for paging
        self._by_id[id] = Session(id, receiver, format, self._metrics)
        return self._by_id[id]

    def get(self, id: str) -> Session:
        if id not in self._by_id:
            raise bad_field("id", id, "there is no such session", "not_found", 404)
        return self._by_id[id]

    def delete(self, id: str) -> None:
        self.get(id).close()
        del self._by_id[id]

    def page(self, after: str, limit: int) -> tuple[list[Session], str | None]:
        """Sessions from the oldest, and the `after` of the next page if there is one."""
        ids = sorted(id for id in self._by_id if id > after)
        return [self._by_id[id] for id in ids[:limit]], ids[limit - 1] if len(ids) > limit else None


def _build(request: NewSession) -> bayesrx.Receiver:
    rate = 1.0 if request.input.sample_rate is None else request.input.sample_rate
    with config_errors():
        described = bayesrx.create(request.receiver, rate, request.outputs)
    if request.snapshot is None:
        return described
    try:
        restored = bayesrx.restore(base64.b64decode(request.snapshot, validate=True))
    except binascii.Error:
        raise bad_field("snapshot", request.snapshot, "it must be base64", "bad_snapshot") from None
    except ValueError as error:
        raise ProtocolError("bad_snapshot", str(error), "snapshot") from None
    for field, asked, stored in [
        ("receiver", described.config, restored.config),
        ("input.sample_rate", described.sample_rate, restored.sample_rate),
        ("outputs", described.next_rows.keys(), restored.next_rows.keys()),
    ]:
        if asked != stored:
            rule = "differs from the snapshot's; send the document as it came, then PATCH the copy"
            raise ProtocolError("bad_snapshot", f"`{field}` {rule}", field)
    return restored
