"""A stereo broadcast as ITU-R BS.450 defines it, with its phase integrated in closed form."""

import numpy as np

from signals import noise


def broadcast(
    left, right, rate, seconds, pilot=0.1, pilot_hz=19_000, offset_hz=0, cnr_db=None, start=0.37
):
    """`left` and `right` map each cosine's frequency to its amplitude. The pilot's sine is `start`
    radians along at time 0. The two take 90% of the deviation."""
    t = np.arange(round(rate * seconds)) / rate

    def integral(amplitude, hertz, angle):  # of amplitude·sin(2π·hertz·t + angle)
        return -75_000 * amplitude / hertz * np.cos(2 * np.pi * hertz * t + angle)

    phase = 2 * np.pi * offset_hz * t + integral(pilot, pilot_hz, start)
    for sign, tones in ((1, left), (-1, right)):
        for hertz, amplitude in tones.items():
            phase += integral(0.45 * amplitude, hertz, np.pi / 2)
            for sideband in (2 * pilot_hz - hertz, 2 * pilot_hz + hertz):
                phase += integral(sign * 0.225 * amplitude, sideband, 2 * start)
    if cnr_db is None:
        return np.exp(1j * phase)
    return np.exp(1j * phase) + noise(len(t), rate / 180_000 / 10 ** (cnr_db / 10))
