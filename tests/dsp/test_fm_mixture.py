"""What the default method gains, and that it does no harm."""

import functools
import shutil

import numpy as np
import pytest
from scipy import signal
from scipy.io import wavfile

import afsk
import bayesrx
from radio import (
    BANDS,
    DEVIATIONS,
    RATES,
    demodulate,
    hiss,
    music,
    rayleigh,
    snr_db,
    transmit,
    with_noise,
)
from signals import db, fit_tone, fm_tone, noise

THRESHOLD = {"narrow": 46, "wide": 55}  # dB-Hz, about where the discriminator gives way
both_modes = pytest.mark.parametrize("mode", RATES)


@functools.cache
def station(source, mode):
    return transmit(source(4 if mode == "narrow" else 2), mode)


def gain_db(samples, message, mode):
    ours, theirs = (demodulate(samples, mode, m)["audio"] for m in ("mixture", "discriminator"))
    return snr_db(message, ours, mode) - snr_db(message, theirs, mode)


def test_it_is_the_default():
    assert bayesrx.FmConfig().method == "mixture"


@pytest.mark.parametrize(
    ("mode", "density_db", "target_db"), [("narrow", 43.5, 12), ("wide", 51.5, 20)]
)
def test_speech_far_below_the_classical_threshold(recordings, mode, density_db, target_db):
    """The best classical demodulators, tuned with hindsight, need 47.6 and 56.9 dB-Hz."""
    speech = signal.resample_poly(wavfile.read(recordings / "synthetic_speech.wav")[1], 3, 1)
    carrier, message = transmit(speech[: 48_000 * (6 if mode == "narrow" else 2)], mode)
    audio = demodulate(with_noise(carrier, mode, density_db), mode, "mixture")["audio"]
    assert snr_db(message, audio, mode) > target_db


@both_modes
@pytest.mark.parametrize("source", [music, hiss])
@pytest.mark.parametrize("above_db", [0, 3, 8, 15, 30])
def test_it_gains_when_weak_loses_nothing_when_strong_and_knows_its_error(mode, source, above_db):
    carrier, message = station(source, mode)
    density_db = THRESHOLD[mode] + above_db
    samples = with_noise(carrier, mode, density_db)
    assert gain_db(samples, message, mode) > (4 if above_db == 0 else -0.1)
    out = demodulate(samples, mode, "mixture")
    clean = demodulate(carrier, mode, "discriminator")["audio"]
    error = np.mean((out["audio"] - clean)[9_600:-960] ** 2)
    assert 0.5 < out["audio_var"][9_600:-960].mean() / error < 2
    width = 2 * (DEVIATIONS[mode] + BANDS[mode][1])
    assert out["cnr_db"][20:-2].mean() == pytest.approx(density_db - db(width), abs=1)


def fading(doppler_hz):
    return lambda carrier, mode: carrier * rayleigh(len(carrier), doppler_hz / RATES[mode])


def impulses(per_second, size):
    def add(carrier, mode):
        struck = np.random.default_rng(4).random(len(carrier)) < per_second / RATES[mode]
        return carrier + struck * noise(len(carrier), size**2, 5)

    return add


def neighbour(carrier, mode):
    """20 dB stronger, on the next channel."""
    spacing = 24_000 if mode == "narrow" else 200_000  # 48 kS/s cannot hold 25 kHz
    return carrier + 10 * carrier[::-1] * np.exp(
        2j * np.pi * spacing / RATES[mode] * np.arange(len(carrier))
    )


def off_tune(carrier, mode):
    return carrier * np.exp(
        2j * np.pi * DEVIATIONS[mode] / 5 / RATES[mode] * np.arange(len(carrier))
    )


HARMS = {
    "slow fading": fading(4),
    "fast fading": fading(50),
    "rare impulses": impulses(20, 300),
    "dense impulses": impulses(1_000, 8),
    "neighbour": neighbour,
    "off tune": off_tune,
}


@both_modes
@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("above_db", [2, 12, 25])
def test_no_worse_than_the_discriminator(mode, harm, above_db):
    carrier, message = station(music, mode)
    samples = with_noise(HARMS[harm](carrier, mode), mode, THRESHOLD[mode] + above_db)
    assert gain_db(samples, message, mode) > 0


@pytest.mark.parametrize(
    ("mode", "deemphasis_us"), [("narrow", 0), ("narrow", 1_000), ("wide", 75)]
)
def test_audio_comes_within_80_ms(mode, deemphasis_us):
    rate = RATES[mode]
    rx = bayesrx.create({"kind": "fm", "mode": mode, "deemphasis_us": deemphasis_us}, rate)
    for block in np.split(fm_tone(500, 1_000, rate, 0.3), 600):
        rx.process(block)
        assert rx.next_index / rate - rx.next_rows["audio"] / 48_000 < 0.08


@both_modes
@pytest.mark.parametrize("above_db", [0, 10, 40])
@pytest.mark.parametrize("onset", [0, 1.0037])
def test_it_settles_within_100_ms(mode, above_db, onset):
    rate, deviation = RATES[mode], DEVIATIONS[mode]
    carrier = fm_tone(800, deviation / 2, rate, 2, deviation / 10)
    carrier[: round(onset * rate)] = 0
    audio = demodulate(with_noise(carrier, mode, THRESHOLD[mode] + above_db), mode, "mixture")[
        "audio"
    ]
    error = (audio - np.cos(2 * np.pi * 800 / 48_000 * np.arange(96_000)) / 2)[
        round(onset * 48_000) :
    ]
    assert db(np.mean(error[4_800:9_600] ** 2) / np.mean(error[24_000:-960] ** 2)) < 3


@both_modes
def test_with_no_carrier_it_gives_only_steady_hiss(mode):
    """As even in time and in frequency as a discriminator's, which cannot invent anything."""
    samples, spreads = noise(6 * RATES[mode], 1), {}
    for method in ("mixture", "discriminator"):
        audio = demodulate(samples, mode, method)["audio"]
        hertz, _, power = signal.spectrogram(audio, 48_000, "hann", nperseg=1_024)
        power = power[(hertz > 300) & (hertz < BANDS[mode][1])]
        spreads[method] = [
            db(power.max() / power.mean()),
            db(power.mean(0)).std(),
            db(power.mean(1)).std(),
        ]
    assert np.all(np.subtract(spreads["mixture"], spreads["discriminator"]) < [2, 0.2, 0.2])


@both_modes
def test_there_is_no_seam_as_the_carrier_grows(mode):
    """The carrier rises through every change of path; the error must fall with no step or click."""
    rate = RATES[mode]
    level = 10 ** (np.linspace(0, 24, 6 * rate) / 20)
    samples = with_noise(
        level * fm_tone(700, DEVIATIONS[mode] / 2, rate, 6), mode, THRESHOLD[mode] + 2
    )
    audio = demodulate(samples, mode, "mixture")["audio"]
    error = (audio - np.cos(2 * np.pi * 700 / 48_000 * np.arange(len(audio))) / 2)[9_600:-9_600]
    stretches = error.reshape(-1, 9_600)
    assert np.abs(np.diff(db(stretches.var(axis=1)))).max() < 3
    assert (np.abs(stretches).max(axis=1) / stretches.std(axis=1)).max() < 7


def test_a_squelch_tone_under_the_music_is_kept():
    t = np.arange(4 * 48_000) / 48_000
    carrier = station(music, "narrow")[0] * np.exp(1j * 500 / 67 * np.sin(2 * np.pi * 67 * t))
    audio = demodulate(with_noise(carrier, "narrow", 50), "narrow", "mixture")["audio"]
    assert abs(fit_tone(audio, 67)[0]) == pytest.approx(0.1, rel=0.03)


@pytest.mark.skipif(not shutil.which("atest"), reason="needs Direwolf (apt-get install direwolf)")
def test_direwolf_decodes_no_fewer_packets(tmp_path):
    carrier, totals = afsk.packets(tmp_path, 30), np.zeros(2)
    for density_db in (43, 45, 46, 47, 48, 50, 60):
        heard = [
            afsk.frames_heard(tmp_path, carrier, density_db, m)
            for m in ("mixture", "discriminator")
        ]
        assert heard[0] >= heard[1]
        totals += heard
    assert heard == [30, 30]
    assert totals[0] > totals[1] + 30
