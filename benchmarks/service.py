"""The service's latency, beside a bare FastAPI echo under the same uvicorn settings."""

import asyncio
import multiprocessing
import time
from contextlib import contextmanager

import httpx
import numpy as np
from fastapi import FastAPI, WebSocket
from websockets.asyncio.client import connect

import bayesrx_client
from bayesrx_cli.own_server import own_server
from bayesrx_service import server
from bayesrx_service.settings import Limits

MESSAGE = '{"y": [0.98, 0.11]}'
ROUNDS, EACH = 10, 1_000


def echo(listener):
    app = FastAPI()

    @app.websocket("/")
    async def repeat(socket: WebSocket):
        await socket.accept()
        await socket.send_text("hello")
        async for text in socket.iter_text():
            await socket.send_text(text)

    server.run(app, listener, Limits())


def heavy(url, ready):
    """Keep one session busy with blocks that take a second each."""
    with bayesrx_client.connect(url, {"kind": "csk", "lag": 8}) as rx:
        ready.set()
        for _ in range(600):
            rx.process(np.full(32_768, 0.5))


@contextmanager
def running(target, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=target, args=arguments)
    process.start()
    try:
        yield
    finally:
        process.terminate()
        process.join()


async def round_trips(socket):
    times = []
    for _ in range(EACH):
        began = time.perf_counter()
        await socket.send(MESSAGE)
        reply = await socket.recv()
        times.append((time.perf_counter() - began) * 1e6)
        assert reply == MESSAGE or '"phase"' in reply
    return times


async def pipelined(socket, count=20_000):
    async def read():
        for _ in range(count):
            await socket.recv()

    began, reader = time.perf_counter(), asyncio.create_task(read())
    for _ in range(count):
        await socket.send(MESSAGE)
    await reader
    return count / (time.perf_counter() - began)


async def measure(url, echo_url):
    async with httpx.AsyncClient(trust_env=False) as http:
        body = {"receiver": {"kind": "pll"}, "input": {"format": "cf32_le"}}
        id = (await http.post(f"{url}/v1/sessions", json=body)).json()["id"]
    options = {"compression": None, "proxy": None}
    async with (
        connect(f"ws{url[4:]}/v1/sessions/{id}/stream", **options) as ours,
        connect(f"ws{echo_url[4:]}/", **options) as bare,
    ):
        await ours.recv(), await bare.recv()
        times = {"echo": [], "pll": []}
        for _ in range(ROUNDS):  # interleaved, so that both see the same machine
            times["echo"] += await round_trips(bare)
            times["pll"] += await round_trips(ours)
        rates = [await pipelined(socket) for socket in (bare, ours)]
        ready = multiprocessing.get_context("spawn").Event()
        with running(heavy, url, ready):
            await asyncio.to_thread(ready.wait, 60)
            times["pll beside a heavy session"] = [
                t for _ in range(ROUNDS) for t in await round_trips(ours)
            ]
    base = np.percentile(times["echo"], [50, 99])
    for name, each in times.items():
        p50, p99 = np.percentile(each, [50, 99])
        median, tail = (
            f"{p50:4.0f} µs ({p50 / base[0]:.2f} × echo)",
            f"{p99:4.0f} µs ({p99 / base[1]:.2f} ×)",
        )
        print(f"{name:<28} median {median}, p99 {tail}")
    print(f"pipelined, messages a second: echo {rates[0]:,.0f}, pll {rates[1]:,.0f}")


def main():
    with own_server() as url, server.bind("127.0.0.1", 0) as listener:
        listener.listen()
        with running(echo, listener):
            asyncio.run(measure(url, server.url_of(listener)))


if __name__ == "__main__":
    main()
