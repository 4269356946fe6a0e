import json
import re

import numpy as np
import pytest

import bayesrx
from signals import noise
from wire import new_session, strict_json

INPUT = {"format": "cf32_le", "sample_rate": 48_000}
SAMPLES = (1 + noise(600, 0.1)).astype(np.complex64)


def test_health_receivers_and_openapi(http):
    assert http.get("/healthz").status_code == 200
    kinds = {kind["kind"]: kind for kind in http.get("/v1/receivers").json()["receivers"]}
    assert list(kinds) == [kind["kind"] for kind in bayesrx.describe()]
    assert kinds["csk"]["schema"]["properties"]["grid"]["default"] == 400
    assert kinds["pll"]["outputs"]["baseband"]["default"] is False
    assert http.get("/v2").json()["code"] == http.put("/healthz").json()["code"] == "bad_route"
    assert "#/$defs" not in http.get("/openapi.json").text


def test_a_sessions_life(http):
    path = new_session(http, {"kind": "pll", "order": 1}, outputs=["phase"])
    local = bayesrx.create({"kind": "pll", "order": 1}, 48_000)
    first = http.post(f"{path}/samples", content=SAMPLES.tobytes()).json()
    assert first["outputs"] == {"phase": local.process(SAMPLES)["phase"].tolist()}
    second = http.post(f"{path}/samples", json={"y": [1, 0.5], "tag": {"a": 1}}).json()
    assert (second["index"], second["count"], second["first"], second["tag"]) == (
        600,
        1,
        {"phase": 600},
        {"a": 1},
    )
    assert second["outputs"]["phase"] == local.process([1 + 0.5j])["phase"].tolist()
    http.post(f"{path}/samples", content=b'{"type": "gap", "count": 9}')  # with no content type

    session = http.get(path).json()
    assert (session["input"], session["outputs"], session["next_index"]) == (INPUT, ["phase"], 610)
    assert session["counters"] == {
        "messages": 3,
        "samples": 601,
        "gaps": 1,
        "gap_samples": 9,
        "errors": 0,
    }
    assert (
        0
        < session["latency_us"]["p50"]
        <= session["latency_us"]["p99"]
        <= session["latency_us"]["max"]
    )

    assert http.post(f"{path}/reset").json()["next_index"] == 0
    assert (
        http.post(f"{path}/samples", content=SAMPLES.tobytes()).json()["outputs"]
        == first["outputs"]
    )
    assert http.delete(path).status_code == 204
    assert [http.get(path).status_code, http.delete(path).status_code] == [404, 404]


def test_a_snapshot_makes_a_copy(http):
    path = new_session(http, {"kind": "pll"})
    http.post(f"{path}/samples", content=SAMPLES.tobytes())
    document = http.get(f"{path}/snapshot").json()
    copy = "/v1/sessions/" + http.post("/v1/sessions", json=document).json()["id"]
    replies = [
        http.post(f"{each}/samples", content=SAMPLES.tobytes()).json() for each in (path, copy)
    ]
    assert all(replies[0][key] == replies[1][key] for key in ("index", "first", "outputs"))
    for field, change in [
        ("snapshot", {"snapshot": document["snapshot"][:-8]}),
        ("snapshot", {"snapshot": "é?"}),
        ("receiver", {"receiver": {"kind": "pll", "order": 3}}),
        ("input.format", {"input": {**INPUT, "format": "rf32_le"}}),
    ]:
        response = http.post("/v1/sessions", json=document | change)
        assert (response.status_code, response.json()["field"]) == (422, field)


def test_patch(http):
    path = new_session(http, {"kind": "pll", "channel": {"bandwidth_hz": 4_000}})
    changed = http.patch(path, json={"receiver": {"channel": {"offset_hz": 50}}}).json()["receiver"]
    assert changed["channel"].items() >= {"offset_hz": 50, "bandwidth_hz": 4_000}.items()
    for change in ({"channel": {"bandwidth_hz": 1_000}}, {"order": 9}, {"kind": "fm"}):
        response = http.patch(path, json={"receiver": change})
        assert (response.status_code, response.json()["field"]) == (
            422,
            f"receiver.{next(iter(change))}",
        )
    assert http.get(path).json()["receiver"] == changed


def test_paging(http):
    made = [new_session(http, {"kind": "pll"}).rpartition("/")[2] for _ in range(5)]
    listed, after = [], ""
    while after is not None:
        page = http.get("/v1/sessions", params={"limit": 2, "after": after}).json()
        assert len(page["sessions"]) <= 2
        listed, after = listed + [session["id"] for session in page["sessions"]], page["next"]
    assert listed[-5:] == made
    assert http.get("/v1/sessions?limit=0").json()["field"] == "limit"


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ("{", "body"),
        ("[]", "body"),
        ("[" * 5_000, "body"),
        ({"input": INPUT}, "receiver"),
        ({"receiver": {"kind": "pll"}}, "input"),
        ({"receiver": {"kind": "pll"}, "input": INPUT, "extra": 1}, "extra"),
        ({"receiver": {"kind": "nope"}, "input": INPUT}, "receiver.kind"),
        (
            {"receiver": {"kind": "pll", "noise_var": float("nan")}, "input": INPUT},
            "receiver.noise_var",
        ),
        ({"receiver": {"kind": "pll", "amplitude": 10**400}, "input": INPUT}, "receiver.amplitude"),
        ({"receiver": {"kind": "pll"}, "input": {"format": "cf32"}}, "input.format"),
        (
            {"receiver": {"kind": "pll"}, "input": {**INPUT, "sample_rate": float("inf")}},
            "input.sample_rate",
        ),
        ({"receiver": {"kind": "pll"}, "input": INPUT, "outputs": ["audio"]}, "outputs"),
        ({"receiver": {"kind": "fm"}, "input": {"format": "cu8"}}, "input.sample_rate"),
        ({"receiver": {"kind": "csk"}, "input": INPUT}, "input.format"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_request_names_the_field(http, body, field):
    response = http.post(
        "/v1/sessions", content=body if isinstance(body, str) else json.dumps(body)
    )
    assert (response.status_code, strict_json(response.text)["field"]) == (422, field)


def test_bad_samples_lose_nothing(http):
    path = new_session(http, {"kind": "pll"})
    assert http.post(f"{path}/samples", content=bytes(12)).json()["code"] == "partial_sample"
    assert http.post(f"{path}/samples", json={"y": 1}).json()["field"] == "y"
    assert http.post(f"{path}/samples", content=bytes((16 << 20) + 8)).status_code == 413
    assert http.get(path).json()["next_index"] == 0


def test_metrics_count_samples(http):
    def counted():
        found = re.search(r'bayesrx_samples_total\{kind="csk"\} (\S+)', http.get("/metrics").text)
        return float(found[1])

    path = new_session(http, {"kind": "csk"}, "rf64_le")
    before = counted()
    http.post(f"{path}/samples", json={"samples": [0.1, None, 0.3]})
    assert counted() == before + 3
