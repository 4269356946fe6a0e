"""Readying the kernels. When they are not in the disk cache, a second process compiles half."""

import os
import subprocess
import sys
import threading
from typing import Any

from numba.core import event

import bayesrx

ONLY = "_BAYESRX_KINDS"  # lets `demo` spare its own server the kinds that it will not use
_SECOND_HALF = ("ekf", "ukf", "projection", "particle", "grid")


def _start_helper(kinds: list[str]) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-c", "import bayesrx, sys; bayesrx.warm_up(sys.argv[1:])", *kinds]
    quiet = subprocess.DEVNULL
    return subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)


def ready() -> None:
    kinds = os.environ.get(ONLY, "").split() or [each["kind"] for each in bayesrx.describe()]
    later = [kind for kind in kinds if kind in _SECOND_HALF]
    helpers: list[subprocess.Popen[bytes]] = []
    notice = threading.Timer(4, print, ["Compiling the kernels, once."], {"file": sys.stderr})
    notice.daemon = True

    def on_compiling(self: Any, details: Any) -> None:
        ours = details.data["dispatcher"].py_func.__module__.startswith("bayesrx._kernels")
        if ours and later and not helpers and (os.cpu_count() or 1) > 1:
            helpers.append(_start_helper(later))

    hooks = {"on_start": on_compiling, "on_end": lambda self, details: None}
    notice.start()
    try:
        with event.install_listener("numba:compile", type("Cold", (event.Listener,), hooks)()):
            bayesrx.warm_up([kind for kind in kinds if kind not in later])
        for helper in helpers:
            helper.wait()
        bayesrx.warm_up(later)  # from the cache, unless the helper failed
    finally:
        notice.cancel()
        for helper in helpers:
            helper.kill()


if __name__ == "__main__":
    ready()
