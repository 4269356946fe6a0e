import numpy as np
import pytest

from bayesrx import simulate
from signals import assert_same, db, join

CONFIGS = [
    {"kind": "pll", "order": 3, "process_var": 1e-15, "modulation": "qpsk", "frequency_hz": 100},
    {"kind": "fm", "sample_rate": 44_100},
    {"kind": "csk", "map": "tent", "samples_per_bit": 3},
]


def read(config, *counts):
    source = simulate.create(config)
    return join({"samples": samples, **truth} for samples, truth in map(source.read, counts))


@pytest.mark.parametrize("config", CONFIGS)
def test_the_seed_decides_and_the_cut_does_not(config):
    whole = read(config, 5_000)
    assert_same(read(config, 1, 0, 1, 998, 4_000), whole)
    assert not np.array_equal(read({**config, "seed": 1}, 5_000)["samples"], whole["samples"])


def test_the_carrier_has_the_stated_wander_and_noise():
    sent = read({"kind": "pll", "snr_db": 7, "process_var": 1e-8, "frequency_hz": 50}, 100_000)
    assert db(np.var(sent["samples"] - np.exp(1j * sent["phase"]))) == pytest.approx(-7, abs=0.05)
    assert np.var(np.diff(sent["phase"], 2)) == pytest.approx(1e-8, rel=0.02)
    assert np.diff(sent["phase"]) * 48_000 / (2 * np.pi) == pytest.approx(
        sent["frequency_hz"][:-1], abs=1e-4
    )


def test_the_station_sends_its_truth():
    sent = read({"kind": "fm", "cnr_db": 200, "sample_rate": 480_000}, 480_000)
    samples = sent["samples"]
    hertz = np.angle(samples[11::10] * samples[9:-1:10].conj()) * 240_000 / (2 * np.pi)
    assert np.abs(hertz / 5_000 - sent["audio"][1:]).max() < 1e-3
    noisy = read({"kind": "fm", "cnr_db": 10, "sample_rate": 480_000}, 480_000)["samples"]
    assert db(np.var(noisy - samples) * 16_000 / 480_000) == pytest.approx(-10, abs=0.05)


@pytest.mark.parametrize(
    ("name", "offset", "deviation"),
    [("bell", 0.3, 0.3434), ("bell", 0.7, 0.00183), ("tent", 0.3, 0.2893)],
)
def test_the_chaotic_signals_have_their_known_spread(name, offset, deviation):
    sent = read({"kind": "csk", "map": name, "offset": offset, "snr_db": 20}, 60_000)
    assert sent["state"].std() == pytest.approx(deviation, rel=0.01)
    assert (sent["samples"] - sent["state"]).std() == pytest.approx(deviation / 10, rel=0.02)


def test_bit_n_made_sample_n():
    sent = read({"kind": "csk"}, 100)
    made = np.exp(-(((sent["state"][:-1] - 0.3 - 0.1 * sent["bits"][1:]) / 0.3) ** 2))
    assert made == pytest.approx(sent["state"][1:])
