"""Running GNU Radio, which lives in the system's Python."""

import os
import shutil
import subprocess

import pytest

PYTHON = "/usr/bin/python3"
needs_gnuradio = pytest.mark.skipif(not shutil.which("grcc"), reason="GNU Radio is not installed")


def environment(home):
    """Nothing of this Python, nor of the user's GNU Radio settings."""
    return {"PATH": os.defpath, "HOME": str(home)}


def run(home, *command):
    done = subprocess.run(
        command, cwd=home, env=environment(home), capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done
