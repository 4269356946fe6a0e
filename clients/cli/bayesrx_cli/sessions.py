"""`sessions`: what a service is running."""

import json
from typing import Any
from urllib.parse import quote

import httpx
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from bayesrx_client._exchange import HTTP_OPTIONS, answer, reaching, service_url


def list_sessions(url: str, as_json: bool) -> None:
    url, sessions, after = service_url(url), list[dict[str, Any]](), ""
    with reaching(url), httpx.Client(**HTTP_OPTIONS) as http:
        while after is not None:
            page = answer(http.get(f"{url}/v1/sessions", params={"after": after}))
            sessions, after = sessions + page["sessions"], page["next"]
    if as_json:
        print(json.dumps({"sessions": sessions}, indent=2))
        return
    identity = Column("id", no_wrap=True, min_width=25)
    table = Table(identity, "kind", "format", "rate", "samples", "p50 µs", "p99 µs", box=None)
    for session in sessions:
        source, latency = session["input"], session["latency_us"]
        cells = [
            session["id"],
            session["receiver"]["kind"],
            source["format"],
            f"{source['sample_rate']:.10g}",
        ]
        table.add_row(
            *(Text(str(c)) for c in [*cells, session["next_index"], latency["p50"], latency["p99"]])
        )
    Console().print(table if sessions else "No sessions.")


def delete_session(url: str, id: str) -> None:
    url = service_url(url)
    with reaching(url):
        response = httpx.delete(f"{url}/v1/sessions/{quote(id, safe='')}", **HTTP_OPTIONS)
    if response.status_code != 204:
        answer(response)
