"""The OpenAPI entries for the bodies that the routes parse themselves."""

from typing import Any

from pydantic import BaseModel

import bayesrx
from bayesrx_protocol.formats import FORMATS
from bayesrx_protocol.requests import NewSession, Retune

JSON, BYTES = "application/json", "application/octet-stream"


def _inlined(part: Any, definitions: dict[str, Any]) -> Any:
    """A schema's references point at its own root, which it is about to lose."""
    if isinstance(part, list):
        return [_inlined(item, definitions) for item in part]
    if not isinstance(part, dict):
        return part
    if "$ref" in part:
        part = definitions[part["$ref"].rpartition("/")[2]] | part
    dropped = ("$ref", "$defs", "discriminator")
    return {key: _inlined(value, definitions) for key, value in part.items() if key not in dropped}


def _whole(schema: dict[str, Any]) -> Any:
    return _inlined(schema, schema.get("$defs", {}))


def _body(model: type[BaseModel], whole_config: bool) -> Any:
    schema, configs = _whole(model.model_json_schema()), []
    for kind in bayesrx.describe():
        config = _whole(kind["schema"])
        required = ["kind", *config.pop("required", [])]
        configs.append(config | {"required": required} if whole_config else config)
    schema["properties"]["receiver"]["anyOf"] = configs
    return schema


def _takes(schema: dict[str, Any], **others: Any) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": {JSON: {"schema": schema}, **others}}}


def new_session() -> dict[str, Any]:
    schema = _body(NewSession, whole_config=True)
    schema["properties"]["input"]["properties"]["format"]["enum"] = list(FORMATS)
    return _takes(schema)


def retune() -> dict[str, Any]:
    return _takes(_body(Retune, whole_config=False))


def samples() -> dict[str, Any]:
    number = {"type": ["number", "null"]}
    observation = {"anyOf": [number, {"type": "array", "items": number}]}
    times = {"anyOf": [{"type": "number"}, {"type": "array", "items": {"type": "number"}}]}
    count = {"type": "integer", "minimum": 0}
    forms: list[dict[str, Any]] = [
        {"y": observation, "t": times},
        {"samples": {"type": "array", "items": observation}, "t": times},
        {"type": {"const": "gap"}, "count": count},
        {"type": {"const": "flush"}},
        {"type": {"const": "format"}, "format": {"enum": list(FORMATS)}},
    ]
    messages = [
        {
            "type": "object",
            "properties": {**fields, "index": count, "tag": {}},
            "required": [name for name in fields if name != "t"],
            "additionalProperties": False,
        }
        for fields in forms
    ]
    return _takes(
        {"anyOf": messages}, **{BYTES: {"schema": {"type": "string", "format": "binary"}}}
    )
