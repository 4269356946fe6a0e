"""Bröcker's experiments, with signals that are made without the library."""

import functools

import numpy as np
from scipy import integrate

import bayesrx

HENON_VAR = 0.52
UNKNOWN_LORENZ = {
    "type": "lorenz",
    "sigma": {"mean": 7, "var": 9},
    "rho": {"mean": 24, "var": 16},
    "beta": {"mean": 2, "var": 1},
}
_NEURON = {
    "a0": -2.19,
    "a1": 0,
    "a2": 3,
    "a3": -1,
    "b0": -1,
    "b1": 0,
    "b2": 5,
    "c0": -1e-3,
    "c1": 4e-3,
}
UNKNOWN_NEURON = {"type": "hindmarsh_rose"} | {
    name: {"mean": 1.1 * value, "var": (0.1 * (value or 1)) ** 2} for name, value in _NEURON.items()
}


def henon_model(snr_db):
    return {"type": "henon", "observation_noise": HENON_VAR / 10 ** (snr_db / 10)}


def henon(snr_db, count=1_024, seed=0):
    rng = np.random.default_rng(seed)
    x = list(rng.uniform(0, 0.1, 2))
    for _ in range(count + 98):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    return rng.normal(x[100:], henon_model(snr_db)["observation_noise"] ** 0.5), np.array(x[100:])


def henon_gain_db(config, snr_db, seed=0):
    samples, clean = henon(snr_db, seed=seed)
    found = bayesrx.create({**config, "model": henon_model(snr_db)}).process(samples)["state"][:, 0]
    return 10 * np.log10(np.var(samples - clean) / np.mean((found - clean)[24:] ** 2))


def _solve(slope, start, times):
    solved = integrate.solve_ivp(
        slope, (0, times[-1]), start, "DOP853", times, rtol=1e-9, atol=1e-9
    )
    return solved.y.T


@functools.cache
def lorenz(count=2_000, seed=0):
    """Samples of x in noise of deviation 0.8, their times, about 0.02 s apart, and the states."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.005, 0.035, count))

    def slope(_, state):
        x, y, z = state
        return 10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z

    states = _solve(slope, rng.normal([-6, -7, 24]), times)
    return rng.normal(states[:, 0], 0.8), times, states


@functools.cache
def neuron(count=4_000, seed=0):
    """Samples of the voltage in noise of deviation 0.1, ten a second, and the voltage."""

    def slope(_, state):
        v, x, y = state
        return -2.19 + 3 * v**2 - v**3 - x - y, 5 * v**2 - x, 4e-3 * v - 1e-3 * y

    voltage = _solve(slope, [-0.9, 5, -3.1], np.arange(1, count + 1) / 10)[:, 0]
    return np.random.default_rng(seed).normal(voltage, 0.1), voltage
