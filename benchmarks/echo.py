"""The service's peer: a bare FastAPI echo, under the service's own uvicorn settings."""

from fastapi import FastAPI, WebSocket

from bayesrx_service import server
from bayesrx_service.settings import Limits

app = FastAPI()


@app.get("/healthz")
async def health():
    return {"status": "ok"}


@app.websocket("/text")
async def repeat_text(socket: WebSocket):
    await socket.accept()
    async for text in socket.iter_text():
        await socket.send_text(text)


@app.websocket("/bytes")
async def repeat_bytes(socket: WebSocket):
    await socket.accept()
    async for data in socket.iter_bytes():
        await socket.send_bytes(data)


if __name__ == "__main__":
    with server.bind("127.0.0.1", 0) as listener:
        listener.listen(2048)
        print(server.url_of(listener), flush=True)
        server.run(app, listener, Limits())
