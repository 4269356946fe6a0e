"""Reading the manual's examples, and running them as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

_STAND_INS = """
aplay() { cat > heard.wav; }
rtl_sdr() { cat air.cu8; }
"""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


class Shell:
    """Bash in a folder that looks like a clone, with stand-ins for the radio and the speaker."""

    def __init__(self, folder):
        self.folder, tools = folder, Path(sys.executable).parent
        self.variables = {k: v for k, v in os.environ.items() if not k.startswith("BAYESRX_")}
        self.variables["PATH"] = f"{tools}{os.pathsep}{os.environ['PATH']}"
        for name in ("clients", "docker", "docs"):
            (folder / name).symlink_to(ROOT / name)
        (folder / ".venv").symlink_to(tools.parent)

    def start(self, script, **variables):
        return subprocess.Popen(
            ["bash", "-eo", "pipefail", "-c", _STAND_INS + script],
            cwd=self.folder,
            env=self.variables | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
        )

    def __call__(self, script, **variables):
        process = self.start(script, **variables)
        said, complained = process.communicate()
        assert process.returncode == 0, said + complained
        return said

    def python(self, script):
        return self(f"python - <<'END'\n{script}\nEND").splitlines()

    def sound(self, name="heard.wav"):
        """A column for each channel. A WAV file from a pipe has no true length in its header."""
        data = (self.folder / name).read_bytes()
        return np.frombuffer(data[44:], "<i2").reshape(-1, data[22]) / 32_768


def as_dongle(iq):
    return np.rint(iq.view(float) * 60 + 127.5).astype(np.uint8)
