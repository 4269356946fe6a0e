"""The protocol's example messages are those of a real server."""

import json

from manual import blocks
from wire import ask, open_socket, read

SESSION, HELLO, RESULT, REQUEST, ERROR = map(json.loads, blocks("docs/protocol.md", "json"))


def outline(value):
    if isinstance(value, dict):
        return {name: outline(each) for name, each in value.items()}
    return list(map(outline, value)) if isinstance(value, list) else type(value)


def test_a_session_and_its_messages(http, url):
    path = "/v1/sessions/" + http.post("/v1/sessions", json=SESSION).json()["id"]
    with open_socket(url, f"{path}/stream") as writer, open_socket(url, f"{path}/view") as viewer:
        assert read(writer) == HELLO
        assert outline(ask(writer, {"y": [1, 0.3]})) == outline(RESULT)
        read(viewer)
        assert ask(viewer, REQUEST)["type"] == "frame"


def test_an_error(http):
    wrong = SESSION | {"receiver": {"kind": "pll", "order": 7}}
    assert http.post("/v1/sessions", json=wrong).json() == ERROR
