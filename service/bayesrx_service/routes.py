"""The REST routes."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel

import bayesrx
from bayesrx_protocol.errors import ProtocolError
from bayesrx_protocol.messages import MAX_MESSAGE_BYTES
from bayesrx_protocol.requests import NewSession, Retune, parse_body
from bayesrx_protocol.results import as_json
from bayesrx_service.metrics import Metrics
from bayesrx_service.sessions import Sessions

JSON, BYTES = "application/json", "application/octet-stream"


def json_response(document: object, status: int = 200) -> Response:
    return Response(as_json(document), status, media_type=JSON)


async def _body(request: Request) -> bytes:
    """Read by hand, because FastAPI sets no limit."""
    parts, size = [], 0
    async for part in request.stream():
        size += len(part)
        if size > MAX_MESSAGE_BYTES:
            rule = f"`body` is over the limit of {MAX_MESSAGE_BYTES} bytes; send it in parts"
            raise ProtocolError("too_large", rule, "body", 413)
        parts.append(part)
    return b"".join(parts)


def _is_json(request: Request, body: bytes) -> bool:
    """Tools such as curl label any body as a form, so a label of neither kind is ignored."""
    label = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if label in (JSON, BYTES):
        return label == JSON
    start = body[:64].lstrip()
    return start.startswith(b"{") and start[1:].lstrip().startswith(b'"') and start[:16].isascii()


def _takes(model: type[BaseModel]) -> dict[str, Any]:
    """The OpenAPI entry for a body that the route parses itself."""
    schema = model.model_json_schema()
    nested = schema.pop("$defs", {})
    for name, field in schema["properties"].items():
        if "$ref" in field:
            schema["properties"][name] = nested[field["$ref"].rpartition("/")[2]]
    return {"requestBody": {"required": True, "content": {JSON: {"schema": schema}}}}


def rest_routes(sessions: Sessions, metrics: Metrics) -> APIRouter:
    router, receivers = APIRouter(), {"receivers": bayesrx.describe()}
    samples_body = {JSON: {"schema": {"type": "object"}}, BYTES: {}}

    @router.get("/healthz")
    async def health() -> Response:
        return json_response({"status": "ok"})

    @router.get("/metrics", response_class=Response)
    async def prometheus_metrics() -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @router.get("/v1/receivers")
    async def list_receivers() -> Response:
        """Each kind, with its config's JSON Schema and its outputs."""
        return json_response(receivers)

    @router.post("/v1/sessions", status_code=201, openapi_extra=_takes(NewSession))
    async def create_session(request: Request) -> Response:
        session = await sessions.create(parse_body(NewSession, await _body(request)))
        response = json_response(session.describe(), 201)
        response.headers["location"] = f"/v1/sessions/{session.id}"
        return response

    @router.get("/v1/sessions")
    async def list_sessions(
        after: str = "", limit: Annotated[int, Query(ge=1, le=1000)] = 100
    ) -> Response:
        """From the oldest. While `next` is not null, pass it as `after` for the next page."""
        page, last = sessions.page(after, limit)
        return json_response({"sessions": [session.describe() for session in page], "next": last})

    @router.get("/v1/sessions/{id}")
    async def get_session(id: str) -> Response:
        return json_response(sessions.get(id).describe())

    @router.patch("/v1/sessions/{id}", openapi_extra=_takes(Retune))
    async def retune_session(id: str, request: Request) -> Response:
        """Change some of the receiver's settings without losing the stream."""
        session = sessions.get(id)
        await session.retune(parse_body(Retune, await _body(request)).receiver)
        return json_response(session.describe())

    @router.delete("/v1/sessions/{id}", status_code=204)
    async def delete_session(id: str) -> Response:
        sessions.delete(id)
        return Response(status_code=204)

    @router.post(
        "/v1/sessions/{id}/samples", openapi_extra={"requestBody": {"content": samples_body}}
    )
    async def post_samples(id: str, request: Request) -> Response:
        """One message of the stream, as JSON or as raw samples. The result is JSON."""
        session, body = sessions.get(id), await _body(request)
        take = session.take_text if _is_json(request, body) else session.take_bytes
        try:
            return Response(await take(body), media_type=JSON)
        except ProtocolError:
            session.count_error()
            raise

    @router.post("/v1/sessions/{id}/reset")
    async def reset_session(id: str) -> Response:
        """Start over at sample 0. A connected writer is closed."""
        session = sessions.get(id)
        await session.reset()
        return json_response(session.describe())

    @router.get("/v1/sessions/{id}/snapshot")
    async def get_snapshot(id: str) -> Response:
        """A document that POST /v1/sessions takes, to make a copy."""
        return json_response(await sessions.get(id).snapshot())

    return router
