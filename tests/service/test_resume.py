"""The design of resuming, spoken over the wire with nothing of our own client."""

import signal
import time

import numpy as np
import pytest

import bayesrx
from deployment import until
from signals import assert_same, join, receive
from wire import ask, close_code, new_session, open_socket, read

PLL = {"kind": "pll", "frequency_hz": 700}
SAMPLES = bayesrx.simulate.create({"kind": "pll", "frequency_hz": 700}).read(9_000)[0]


def send(socket, start, end):
    reply = ask(socket, SAMPLES[start:end].tobytes())
    assert (reply["index"], reply["count"]) == (start, end - start)
    return reply["outputs"]


def write_and_close(url, http, path, start, end):
    with open_socket(url, path + "/stream") as socket:
        assert read(socket)["next_index"] == start
        rows = send(socket, start, end)
    until(lambda: http.get(path).json()["durable_index"] == end)
    return rows


def retuned_at(index, changes, count=9_000):
    rx = bayesrx.create(PLL, 48_000)
    head = rx.process(SAMPLES[:index])
    rx.retune(changes)
    return join([head, rx.process(SAMPLES[index:count])])


def rows_from(index, rows):
    return {name: values[index:] for name, values in rows.items()}


def test_it_goes_back_to_the_newest_checkpoint_and_forgets_the_later_ones(url, http):
    path, whole = new_session(http, PLL), receive(PLL, SAMPLES, 48_000)
    for start in (0, 1_000, 2_000):
        write_and_close(url, http, path, start, start + 1_000)
    for asked, found in [(5_000, 3_000), (2_000, 2_000), (1_999, 1_000), (3_000, 1_000), (0, 0)]:
        with open_socket(url, f"{path}/stream?resume={asked}") as socket:
            hello = read(socket)
            assert (hello["next_index"], hello["durable_index"]) == (found, found)
            assert http.get(path).json()["counters"]["samples"] == found
            assert_same(send(socket, found, 9_000), rows_from(found, whole))


def test_durable_index_follows_a_stream_and_old_checkpoints_go(url, http):
    path = new_session(http, PLL)
    with open_socket(url, path + "/stream") as socket:
        read(socket)
        send(socket, 0, 100)
        until(lambda: ask(socket, b"")["durable_index"] == 100)
    for start in range(100, 1_700, 100):
        write_and_close(url, http, path, start, start + 100)
    with open_socket(url, path + "/stream") as writer:
        read(writer)
        with open_socket(url, path + "/stream?resume=199") as socket:
            error = read(socket)
            assert (error["code"], close_code(socket)) == ("cannot_resume", 4422)
            assert "sample 200" in error["message"]
        send(writer, 1_700, 1_800)  # a resume that is refused does the writer no harm


def test_a_resume_takes_over(url, http):
    path = new_session(http, PLL)
    with open_socket(url, path + "/stream") as old:
        read(old)
        with open_socket(url, path + "/stream?resume=0") as new:
            assert read(new)["next_index"] == 0
            assert (read(old)["code"], close_code(old)) == ("taken_over", 4409)
            assert_same(send(new, 0, 9_000), receive(PLL, SAMPLES, 48_000))


@pytest.mark.parametrize("query", ["client=a&attempt=2", "client=b&attempt=7"])
def test_an_attempt_that_was_given_up_or_displaced_cannot_take_over(url, http, query):
    path = new_session(http, PLL) + "/stream?resume=0&"
    with open_socket(url, path + "client=a&attempt=3") as writer:
        read(writer)
        with open_socket(url, path + query) as late:
            assert (read(late)["code"], close_code(late)) == ("taken_over", 4409)
        send(writer, 0, 10)


def test_a_resume_undoes_a_flush(url, http):
    path, tails = new_session(http, {"kind": "csk", "lag": 3}, "rf64_le"), []
    with open_socket(url, path + "/stream") as socket:
        read(socket), ask(socket, {"samples": [0.2, 0.7, 0.4, 0.9, 0.1]})
        tails.append(ask(socket, {"type": "flush"}))
    http.patch(path, json={"receiver": {"map": "tent"}})  # after the flush, on the replay too
    assert http.post(path + "/samples", json={"y": 0.5}).json()["code"] == "flushed"
    with open_socket(url, path + "/stream?resume=5") as socket:
        assert read(socket)["next_index"] == 5
        tails.append(ask(socket, {"type": "flush"}))
    assert len(tails[0]["outputs"]["llr"]) == 3
    assert all(tails[0][key] == tails[1][key] for key in ("first", "outputs"))


def test_a_patch_is_replayed_at_its_index_however_the_replay_is_cut(url, http):
    path, changes = new_session(http, PLL), {"order": 3, "loop_bandwidth_hz": 20}
    with open_socket(url, path + "/stream") as socket:
        read(socket)
        head = send(socket, 0, 2_500)
        http.patch(path, json={"receiver": changes})
        assert_same(join([head, send(socket, 2_500, 9_000)]), retuned_at(2_500, changes))
    with open_socket(url, path + "/stream?resume=10") as socket:
        assert read(socket)["next_index"] == 0
        assert http.get(path).json()["receiver"]["order"] == 3
        assert_same(send(socket, 0, 9_000), retuned_at(2_500, changes))


@pytest.mark.parametrize("moment", ["before the resume", "during the replay"])
def test_a_patch_never_changes_rows_that_the_client_has(url, http, moment):
    path = new_session(http, PLL)
    if moment == "before the resume":
        http.patch(path, json={"receiver": {"order": 3}})
    with open_socket(url, path + "/stream?resume=4000") as socket:
        assert read(socket)["next_index"] == 0
        head = send(socket, 0, 1_000)
        if moment == "during the replay":
            http.patch(path, json={"receiver": {"order": 3}})
        assert_same(join([head, send(socket, 1_000, 9_000)]), retuned_at(4_000, {"order": 3}))


def test_a_reset_refuses_the_older_generation_and_can_be_retried(url, http):
    path = new_session(http, PLL)
    write_and_close(url, http, path, 0, 100)
    for _ in range(2):
        assert http.post(path + "/reset?generation=0").json()["generation"] == 1
    with open_socket(url, path + "/stream?resume=100&generation=0") as socket:
        assert (read(socket)["code"], close_code(socket)) == ("reset", 4410)
    with open_socket(url, path + "/stream?resume=100&generation=1") as socket:
        assert read(socket)["next_index"] == 0


def test_a_copy_resumes_from_its_own_start_with_its_patch(url, http):
    path = new_session(http, PLL)
    write_and_close(url, http, path, 0, 500)
    http.patch(path, json={"receiver": {"order": 1}})
    copy = http.post("/v1/sessions", json=http.get(path + "/snapshot").json()).json()["id"]
    with open_socket(url, f"/v1/sessions/{copy}/stream?resume=0") as socket:
        assert read(socket)["next_index"] == 500
        assert_same(send(socket, 500, 9_000), rows_from(500, retuned_at(500, {"order": 1})))


def test_what_a_stop_and_a_crash_keep(serve, store):
    server = serve(*store, "--checkpoint-seconds", 3_600)
    url, http = server.url, server.http
    path, whole = new_session(http, PLL), retuned_at(3_000, {"order": 3})
    ended = new_session(http, PLL)
    http.post(ended + "/samples", content=SAMPLES[:70].tobytes())
    http.post(ended + "/samples", json={"type": "flush"})
    with open_socket(url, path + "/stream") as socket:
        read(socket), send(socket, 0, 2_000)
        server.send(signal.SIGTERM)
        assert server.process.wait(60) == 0
        server.restart()
        assert close_code(socket) == 1012
    with open_socket(url, path + "/stream") as socket:
        assert read(socket)["next_index"] == 2_000
        send(socket, 2_000, 3_000)
        http.patch(path, json={"receiver": {"order": 3}})
        assert ask(socket, SAMPLES[3_000:].tobytes())["durable_index"] == 3_000
        server.restart()
    with open_socket(url, path + "/stream") as socket:
        assert read(socket)["next_index"] == 3_000
        assert_same(send(socket, 3_000, 9_000), rows_from(3_000, whole))
    assert http.get(ended).json()["next_index"] == 70
    assert http.post(ended + "/samples", json={"y": None}).json()["code"] == "flushed"
    assert not [line for line in server.log() if line["level"] != "info"]


def test_idle_sessions_leave_memory_and_abandoned_ones_expire(serve, store):
    server = serve(*store, "--idle-seconds", 0.1, "--expire-seconds", 4)
    url, http = server.url, server.http
    silent, path = new_session(http, PLL), new_session(http, PLL)
    with open_socket(url, silent + "/stream") as writer:
        read(writer)
        head = write_and_close(url, http, path, 0, 4_000)
        until(lambda: server.metric("bayesrx_sessions{") == 1)
        last_used = time.monotonic()
        tail = write_and_close(url, http, path, 4_000, 9_000)
        assert_same(join([head, tail]), receive(PLL, SAMPLES, 48_000))
        until(lambda: http.get(path).status_code == 404)
        assert time.monotonic() - last_used > 4
        listed = http.get("/v1/sessions").json()["sessions"]
        assert [each["id"] for each in listed] == [silent.rpartition("/")[2]]
        assert np.isfinite(send(writer, 0, 10)["phase"]).all()
    expiry = until(lambda: [line for line in server.log() if line["message"] == "expired"])
    assert expiry[0]["session"] == path.rpartition("/")[2]
