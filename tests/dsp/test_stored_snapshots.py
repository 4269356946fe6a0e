"""Snapshots from earlier releases still open, and carry on. Never replace one of these files."""

import gzip
from pathlib import Path

import numpy as np
import pytest

import bayesrx
from broadcast import broadcast
from signals import fit_tone

FOLDER = Path(__file__).with_name("snapshots")
# Each was taken after 12,345 samples of its kind's simulator, at these settings.
SOURCES = {"pll": {"frequency_hz": 700}, "fm": {"message": "tone", "cnr_db": 6}, "csk": {}}
ERRORS = {"pll": ("phase", 0.003), "fm": ("audio", 0.002), "csk": ("state", 0.001)}


def stored(name):
    return bayesrx.restore(gzip.decompress((FOLDER / f"{name}.1.gz").read_bytes()))


@pytest.mark.parametrize("kind", SOURCES)
def test_format_1(kind):
    rx = stored(kind)
    samples, truth = bayesrx.simulate.create({"kind": kind, **SOURCES[kind]}).read(16_000)
    name, most = ERRORS[kind]
    assert rx.next_index == 12_345
    first, rows = rx.next_rows[name], rx.process(samples[12_345:])[name]
    assert np.mean((rows - truth[name][first : first + len(rows)]) ** 2) < most


def test_format_1_of_fsk():
    source = bayesrx.simulate.create({"kind": "fsk", "offset_hz": 5_000, "ebn0_db": 12})
    samples, truth = source.read(16_000)
    bits = stored("fsk").process(samples[12_345:])["bits"]
    assert len(bits) > 300 and bits.tobytes() in truth["bits"].tobytes()


def test_format_1_with_stereo_the_notch_and_the_squelch():
    rx = stored("fm-stereo")
    assert rx.next_index == 54_321
    samples = broadcast({1_000: 1}, {}, 250_000, 0.3, offset_hz=10_000, cnr_db=35) + 1
    left, right = rx.process(samples[54_321:])["audio"].T
    assert abs(fit_tone(left, 1_000, 0)[0]) > 0.85 and abs(fit_tone(right, 1_000, 0)[0]) < 0.015


with np.load(FOLDER / "filters.1.npz") as archive:
    FILTERS = dict(archive)


@pytest.mark.parametrize("name", [key[:-5] for key in FILTERS if key.endswith(":blob")])
def test_format_1_of_the_filters(name):
    """Beside each snapshot are the next samples, and the rows that an unbroken run gave."""
    blob, samples, state, var = (
        FILTERS[f"{name}:{part}"] for part in ("blob", "samples", "state", "state_var")
    )
    rx = bayesrx.restore(blob.tobytes())
    assert rx.next_index == 100
    assert (np.abs(rx.process(samples)["state"] - state) <= 0.05 * np.sqrt(var)).all()
