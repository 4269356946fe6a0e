"""`serve`, and the server that `demo` starts for itself."""

import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_READY = "bayesrx is listening on "


def serve(host: str, port: int, data_dir: Path | None) -> None:
    import bayesrx
    from bayesrx_service import server
    from bayesrx_service.app import create_app

    if data_dir:
        data_dir.mkdir(parents=True, exist_ok=True)
    with server.bind(host, port) as listener:
        notice = threading.Timer(4, print, ["Compiling the kernels, once."], {"file": sys.stderr})
        notice.daemon = True
        notice.start()
        bayesrx.warm_up()  # so that no request ever waits for the compiler
        notice.cancel()
        app = create_app()
        listener.listen()
        print(_READY + server.url_of(listener), flush=True)
        server.run(app, listener)


@contextmanager
def own_server() -> Iterator[str]:
    """Run a server on a free loopback port, in a process of its own, and give its URL."""
    command = [sys.executable, "-m", "bayesrx_cli", "serve", "--host", "127.0.0.1", "--port", "0"]
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            line = process.stdout.readline() if process.stdout else ""
            if not line.startswith(_READY):
                raise OSError("the server did not start; run `bayesrx serve` to see why")
            yield line.removeprefix(_READY).strip()
        finally:
            process.terminate()
