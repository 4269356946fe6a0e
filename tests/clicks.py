"""Speech with clicks, and the filters that `docs/speech.toml` is judged beside."""

import tomllib
from pathlib import Path

import numpy as np
from scipy import linalg, signal

import bayesrx

PAGE = Path(__file__).parents[1] / "docs" / "speech.toml"
HISS, CLICK, SHARE = 0.003, 0.3, 0.02
TUNED_ON = 48_000  # the first samples of the test recording, which are left out of any score


def config():
    return tomllib.loads(PAGE.read_text())


def spoiled(clean, seed=0):
    rng = np.random.default_rng(seed)
    return np.clip(rng.normal(clean, np.where(rng.random(len(clean)) < SHARE, CLICK, HISS)), -1, 1)


def gain_db(found, noisy, clean):
    return 10 * np.log10(np.mean((noisy - clean) ** 2) / np.mean((found - clean) ** 2))


def by_kalman(noisy, clean, order=8):
    """With an autoregression that is fitted to the clean speech, which no user has."""
    lags = np.array([clean[k:] @ clean[: len(clean) - k] for k in range(order + 1)]) / len(clean)
    a, first = linalg.solve_toeplitz(lags[:-1], lags[1:]), np.eye(order)[0]
    model = {"F": np.vstack([a, np.eye(order)[:-1]]), "H": first, "x0": 0 * a, "P0": np.eye(order)}
    model |= {
        "process_noise": first * (lags[0] - a @ lags[1:]),
        "observation_noise": np.var(noisy - clean),
    }
    return bayesrx.create({"kind": "kalman", "model": model}).process(noisy)["state"][:, 0]


def by_median(noisy, clean):
    """At the best of its lengths."""
    return max(
        (signal.medfilt(noisy, n) for n in (3, 5, 7)), key=lambda y: gain_db(y, noisy, clean)
    )
