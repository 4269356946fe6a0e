"""AFSK 1200 packets over FM, made and counted by Direwolf's own programs."""

import re
import subprocess

import numpy as np
from scipy.io import wavfile

from radio import demodulate, with_noise


def packets(folder, count):
    """A carrier with 3 kHz deviation that bears `count` frames."""
    lines = "".join(
        f"N0CALL>TEST:Frame {n:03}, with some text to fill it out\n" for n in range(count)
    )
    (folder / "frames.txt").write_text(lines)
    command = ["gen_packets", "-r", "48000", "-o", "sent.wav", "frames.txt"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    tones = np.pad(wavfile.read(folder / "sent.wav")[1].astype(float), 9_600)
    return np.exp(2j * np.pi * 3_000 / 48_000 * np.cumsum(tones / np.abs(tones).max()))


def frames_heard(folder, carrier, density_db, method):
    audio = demodulate(with_noise(carrier, "narrow", density_db), "narrow", method)["audio"]
    wavfile.write(folder / "heard.wav", 48_000, (audio.clip(-2, 2) * 16_000).astype(np.int16))
    said = subprocess.run(["atest", "heard.wav"], cwd=folder, check=True, capture_output=True)
    return len(set(re.findall(rb"Frame (\d+), with", said.stdout)))
