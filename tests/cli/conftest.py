import subprocess
import sys

import pytest


@pytest.fixture
def command(tmp_path):
    """Runs `bayesrx` in an empty folder, and checks whether it succeeded."""

    def run(*arguments, input=b"", succeeds=True):
        line = [sys.executable, "-m", "bayesrx_cli", *map(str, arguments)]
        done = subprocess.run(line, cwd=tmp_path, input=input, capture_output=True, timeout=300)
        assert (done.returncode == 0) == succeeds, done.stderr.decode()
        return done

    return run
