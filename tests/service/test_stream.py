import itertools

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed

import bayesrx
from signals import assert_same, join, noise, receive
from wire import ask, close_code, new_session, open_socket, read


def signal(kind, count):
    samples = bayesrx.simulate.create({"kind": kind}).read(count)[0]
    return samples, "rf64_le" if kind == "csk" else "cf32_le"


@pytest.mark.parametrize("kind", ["pll", "fm", "csk"])
def test_one_observation_at_a_time_equals_the_library(url, http, kind):
    samples, format = signal(kind, 3_000)
    samples[7] = np.nan
    expected = receive({"kind": kind}, samples, 48_000)
    with open_socket(url, new_session(http, {"kind": kind}, format) + "/stream") as socket:
        hello = read(socket)
        assert (hello["type"], hello["next_index"], list(hello["outputs"])) == (
            "hello",
            0,
            list(expected),
        )
        rows = {name: [] for name in expected}
        for n, y in enumerate([*samples.tolist(), "flush"]):
            value = None if n == 7 else [y.real, y.imag] if isinstance(y, complex) else y
            reply = ask(socket, {"type": "flush"} if y == "flush" else {"y": value, "index": n})
            assert (reply["index"], reply["count"]) == (n, y != "flush")
            assert 0 <= reply["durable_index"] <= n
            assert reply["first"] == {name: len(values) for name, values in rows.items()}
            assert reply["latency_us"]["total"] >= reply["latency_us"]["compute"] >= 0
            for name, values in reply["outputs"].items():
                rows[name] += values
    assert_same(
        {name: np.array(rows[name], hello["outputs"][name]["dtype"]) for name in rows}, expected
    )


@pytest.mark.parametrize("kind", ["pll", "fm", "csk"])
def test_pipelined_bytes_cut_anywhere_equal_the_library(url, http, kind):
    samples, format = signal(kind, 40_000)
    data, cuts = samples.tobytes(), [0, 0, 3, 5, 8, 1_001, 1_001, 200_003, 200_020, 320_000]
    with open_socket(
        url, new_session(http, {"kind": kind}, format) + "/stream", max_queue=None
    ) as socket:
        read(socket)
        for start, end in itertools.pairwise(cuts):
            socket.send(data[start:end])
        parts = [read(socket)["outputs"] for _ in cuts[1:]]
        tail = ask(socket, {"type": "flush"})["outputs"]
    parts.append({name: np.array(tail[name], rows.dtype) for name, rows in parts[0].items()})
    assert_same(join(parts), receive({"kind": kind}, samples, 48_000))


BAD = [
    ("nonsense", "message"),
    ("[1]", "message"),
    ({}, "y"),
    ({"y": 0.3}, "y"),
    ({"y": [1, 2, 3]}, "y"),
    ({"y": [True, 0]}, "y"),
    ({"y": ["1", 0]}, "y"),
    ({"y": [1, 0], "samples": []}, "y"),
    ({"y": [1, 0], "why": 1}, "why"),
    ({"y": [1, 0], "index": 0}, "index"),
    ({"y": [1, 0], "t": [1, 2]}, "t"),
    ({"samples": [[1, 0], 5]}, "samples[1]"),
    ({"samples": 4}, "samples"),
    ({"type": "jump"}, "type"),
    ({"type": "gap"}, "count"),
    ({"type": "gap", "count": -1}, "count"),
    ({"type": "gap", "count": 10**15}, "count"),
    ({"type": "format", "format": "rf32_le"}, "format"),
]


def test_a_bad_message_names_the_field_and_loses_nothing(url, http):
    local, path = bayesrx.create({"kind": "pll"}, 48_000), new_session(http, {"kind": "pll"})
    with open_socket(url, path + "/stream") as socket:
        read(socket)
        for message, field in BAD:
            assert ask(socket, {"y": [1, 0.1]})["outputs"]["phase"] == [
                local.process([1 + 0.1j])["phase"][0]
            ]
            error = ask(socket, message)
            assert (error["type"], error["field"]) == ("error", field)
        assert (
            ask(socket, '{"samples": [[NaN, 1], [1e999, 0], null], "t": [1, 2, 3]}')["count"] == 3
        )
        ask(socket, b"abc")
        assert ask(socket, {"y": [1, 0]})["code"] == "partial_sample"
        assert ask(socket, {"type": "gap", "count": 5})["count"] == 5
        assert ask(socket, bytes(5))["count"] == 0
        ask(socket, {"type": "flush"})
        assert ask(socket, bytes(3))["code"] == "flushed"
    assert http.get(path).json()["counters"]["errors"] == len(BAD) + 2


def test_one_writer_at_a_time_and_the_next_carries_on(url, http):
    path = new_session(http, {"kind": "pll"})
    with open_socket(url, path + "/stream") as first:
        read(first)
        ask(first, {"samples": [[1, 0]] * 4})
        with open_socket(url, path + "/stream") as second:
            assert (read(second)["code"], close_code(second)) == ("busy", 4423)
        assert http.post(path + "/samples", json={"y": None}).status_code == 409
    for index in range(4, 30):
        with open_socket(url, path + "/stream") as later:
            assert read(later)["next_index"] == index
            ask(later, {"y": None})


def test_refused_connections(url, http):
    resuming = new_session(http, {"kind": "pll"}) + "/stream?resume=-5"
    for path, code in [
        ("/v1/sessions/x/stream", "not_found"),
        ("/v1/sessions/x/watch", "not_found"),
        (resuming, "bad_request"),
    ]:
        with open_socket(url, path) as socket:
            assert read(socket)["code"] == code
            assert close_code(socket) > 4000


def test_reset_and_delete_close_the_writer(url, http):
    path = new_session(http, {"kind": "pll"})
    for generation, (end, code) in enumerate(
        [(lambda: http.post(path + "/reset"), "reset"), (lambda: http.delete(path), "deleted")]
    ):
        with open_socket(url, path + "/stream") as socket:
            hello = read(socket)
            assert (hello["generation"], hello["next_index"]) == (generation, 0)
            ask(socket, {"y": [1, 0]})
            end()
            assert read(socket)["code"] == code
            assert close_code(socket) > 4000


def test_only_an_oversized_message_closes_the_socket(url, http):
    with open_socket(
        url, new_session(http, {"kind": "pll"}, outputs=["lock"]) + "/stream"
    ) as socket:
        read(socket)
        assert ask(socket, bytes(16 << 20))["count"] == 2 << 20
        with pytest.raises(ConnectionClosed) as closed:
            ask(socket, bytes((16 << 20) + 1))
        assert (
            closed.value.rcvd is None or closed.value.rcvd.code == 1009
        )  # a reset may overtake it


def test_watchers_see_every_result(url, http):
    path = new_session(http, {"kind": "csk"}, "rf64_le")
    with (
        open_socket(url, path + "/watch") as text,
        open_socket(url, path + "/watch?binary=true") as binary,
        open_socket(url, path + "/stream") as writer,
    ):
        assert read(text) == read(binary) == read(writer)
        reply = ask(writer, {"samples": [0.2, 0.9]})
        assert read(text) == {**reply, "skipped": 0}
        assert read(binary)["outputs"]["llr"].tolist() == reply["outputs"]["llr"]
        assert ask(text, {"y": 1})["code"] == "read_only"
        http.delete(path)
        assert read(text)["code"] == "deleted"


def test_a_stalled_watcher_skips_and_the_writer_goes_on(url, http):
    path, block = (
        new_session(http, {"kind": "pll"}),
        (1 + noise(30_000, 0.1)).astype("<c8").tobytes(),
    )
    with (
        open_socket(url, path + "/watch?binary=true", max_queue=1) as watcher,
        open_socket(url, path + "/stream") as writer,
    ):
        read(writer)
        for _ in range(80):
            ask(writer, block)
        read(watcher)
        seen = skipped = 0
        while seen + skipped < 80:
            result = read(watcher)
            skipped += result["skipped"]
            assert result["index"] == (seen + skipped) * 30_000
            seen += 1
    assert skipped > 0


def test_a_heavy_session_does_not_stall_the_others(url, http):
    heavy = new_session(http, {"kind": "csk", "grid": 4_000, "lag": 8}, "rf64_le", outputs=["bits"])
    with (
        open_socket(url, heavy + "/stream") as slow,
        open_socket(url, new_session(http, {"kind": "pll"}) + "/stream") as quick,
    ):
        read(slow), read(quick)
        ask(slow, {"type": "gap", "count": 0}), ask(slow, b"")  # these must not make it look light
        slow.send(np.full(20_000, 0.5).tobytes())
        for _ in range(50):
            assert ask(quick, {"y": [1, 0]})["count"] == 1
            assert http.get("/healthz").status_code == 200
        assert http.get(heavy).json()["next_index"] == 0  # all that happened while it was working
        assert read(slow)["count"] == 20_000


def test_vectors_times_and_the_check(url, http):
    model = {"type": "kinematic", "axes": 2, "process_noise": 1, "observation_noise": [1, 4]}
    config = {"kind": "kalman", "model": model}
    local, path = bayesrx.create(config, 10), new_session(http, config, "rf32_le", 10)
    with open_socket(url, path + "/stream") as socket:
        hello = read(socket)
        assert (hello["width"], hello["outputs"]["state"]["shape"]) == (2, [4])
        for message, samples, times in [
            ({"y": [1, 2], "t": 5}, [[1, 2]], [5]),
            ({"samples": [[None, 3], None], "t": [5.5, 7]}, [[np.nan, 3], [np.nan] * 2], [5.5, 7]),
        ]:
            rows = ask(socket, message)["outputs"]
            assert rows["state"] == local.process(samples, times)["state"].tolist()
        assert rows["nis"][1] is None
        for message, field in [
            ({"y": 1}, "y"),
            ({"y": [1, 2, 3]}, "y"),
            ({"y": [1, 2], "t": 6}, "t"),
        ]:
            assert ask(socket, message)["field"] == field
        block = np.random.default_rng(0).normal(0, 50, (300, 2)).astype("<f4")
        assert ask(socket, block.tobytes()[:4])["count"] == 0
        reply = ask(socket, block.tobytes()[4:])
        np.testing.assert_array_equal(reply["outputs"]["state"], local.process(block)["state"])
    assert http.get(path).json()["check"] == local.check()
    assert local.check()["fits"] is False
    assert http.patch(path, json={"receiver": {"model": {"order": 3}}}).status_code == 422
