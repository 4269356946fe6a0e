"""Running the receivers that are written in C."""

import ctypes
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np

from timing import Missing

HERE, SYSTEM_PYTHON = Path(__file__).parent, "/usr/bin/python3"


@contextmanager
def gnuradio(samples):
    """Gives a maker of entries for `interleave`, from a flowgraph's name and a check."""

    def run(name, check):
        with suppress(BrokenPipeError):
            worker.stdin.write(f"{name}\n".encode())
        if not (seconds := worker.stdout.readline()):
            raise Missing("apt install gnuradio")
        check(np.load(Path(folder) / "output.npy"))
        return float(seconds) / len(samples)

    with tempfile.TemporaryDirectory() as folder:
        samples.tofile(Path(folder) / "input.cf32")
        command = ["env", SYSTEM_PYTHON, "-E", HERE / "gnuradio_speed.py", folder]
        with subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as worker:
            yield lambda name, check: lambda: run(name, check)


@cache
def _liquid():
    with tempfile.TemporaryDirectory() as folder:
        built = f"{folder}/pll.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC", "-o", built]
        try:
            subprocess.run(["cc", *flags, HERE / "liquid_pll.c", "-lliquid"], check=True)
        except (OSError, subprocess.CalledProcessError):
            raise Missing("apt install gcc libliquid-dev") from None
        return ctypes.CDLL(built)


def liquid_pll(samples, phase):
    """Fills `phase`, which the caller has touched, so that no time goes on new pages."""
    _liquid().track(samples.ctypes, phase.ctypes, ctypes.c_long(len(samples)), ctypes.c_float(1e-4))
    return phase
