"""A time signal off the air. Its carrier dips to 15% every second, and is phase-keyed between."""

import numpy as np
import pytest
from scipy import signal

from signals import receive

RATE = 12_001


@pytest.fixture(scope="module")
def dcf77(recordings):
    """The samples, and their phase by a centred half-second average, which needs no loop."""
    riff, at, data = (recordings / "20171127T104156Z_77500_HB9RYZ_iq.wav").read_bytes(), 12, []
    while at < len(riff):
        end = at + 8 + int.from_bytes(riff[at + 4 : at + 8], "little")
        data += [riff[at + 8 : end]] * (riff[at : at + 4] == b"data")
        at = end
    samples = (np.frombuffer(b"".join(data), "<i2") / 32_768).view(complex)
    return samples, np.unwrap(np.angle(signal.fftconvolve(samples, np.hanning(6_001), "same")))


def follow(dcf77, **config):
    """The phase's error and the lock, after the first second."""
    samples, reference = dcf77
    out = receive({"kind": "pll", **config}, samples, RATE, ["phase", "lock"])
    step = round(len(samples) / len(out["phase"]))
    error = (out["phase"] - reference[::step])[RATE // step :]
    return error - 2 * np.pi * round(error[0] / (2 * np.pi)), out["lock"][RATE // step :]


@pytest.mark.parametrize(
    "config",
    [{}, {"update": "gaussian"}, {"update": "ekf"}, {"order": 1}, {"order": 3}, {"search_hz": 500}],
    ids=str,
)
def test_it_stays_locked_through_every_dip(dcf77, config):
    error, lock = follow(dcf77, **config)
    assert np.abs(error).max() < 0.5 and lock.min() > 0.5  # the keying alone is ±0.27


@pytest.mark.parametrize("width", [None, 50, 100, 250, 300, 500, 800, 2_000])
@pytest.mark.parametrize("loop_hz", [None, 0.5, 1, 2, 5, 10])
def test_no_usual_setting_slips_a_cycle(dcf77, width, loop_hz):
    error, _ = follow(dcf77, loop_bandwidth_hz=loop_hz, channel={"bandwidth_hz": width})
    assert np.abs(error).max() < np.pi / 2
