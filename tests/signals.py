"""Signals and measures for the tests, written apart from the library's own simulators."""

import numpy as np

import bayesrx


def join(parts):
    parts = list(parts)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def receive(config, samples, sample_rate=1, outputs=None):
    rx = bayesrx.create(config, sample_rate, outputs)
    return join([rx.process(samples), rx.flush()])


def assert_same(ours, theirs):
    assert list(ours) == list(theirs)
    for name in ours:
        np.testing.assert_array_equal(ours[name], theirs[name], err_msg=name, strict=True)


def noise(count, variance, seed=0):
    """Complex, with `variance` over both components."""
    return (
        np.random.default_rng(seed).standard_normal(2 * count).view(complex) * (variance / 2) ** 0.5
    )


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def db(ratio):
    return 10 * np.log10(ratio)


def fm_tone(tone_hz, deviation_hz, rate, seconds, offset_hz=0):
    """A carrier whose frequency is offset + deviation·cos(2π·tone·t), exactly."""
    t = np.arange(round(rate * seconds)) / rate
    return np.exp(
        1j * (deviation_hz / tone_hz * np.sin(2 * np.pi * tone_hz * t) + 2 * np.pi * offset_hz * t)
    )


def fit_tone(audio, tone_hz, start=0.2, end=0.02):
    """The complex amplitude of a tone in 48 kHz audio, against a cosine, and its SINAD in dB."""
    rows = np.arange(round(start * 48_000), len(audio) - round(end * 48_000))
    angle = 2 * np.pi * tone_hz * rows / 48_000
    basis = np.column_stack([np.cos(angle), -np.sin(angle)])
    weights = np.linalg.lstsq(basis, audio[rows])[0]
    fitted = basis @ weights
    return complex(*weights), db(np.mean(fitted**2) / np.mean((audio[rows] - fitted) ** 2))
