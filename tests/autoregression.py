"""The experiment of Yee and others, "Approximate Conditional Mean Particle Filter"."""

import numpy as np

import bayesrx

MODEL = {
    "type": "tvar",
    "order": 4,
    "beta": 0.995,
    "coefficient_var": 1e-4,
    "prior_var": 0.5,
    "driving_noise": [{"weight": 0.8, "mean": -3, "cov": 1}, {"weight": 0.2, "mean": 8, "cov": 1}],
    "observation_noise": 1,
}


def realisations(runs=200, steps=250, start_var=0.01, seed=0):
    """Observations (run, step) and states (run, step, 5), made without the library."""
    rng = np.random.default_rng(seed)
    a, past = rng.normal(0, start_var**0.5, (runs, 4)), rng.normal(0, 0.5**0.5, (runs, 4))
    states = np.empty((runs, steps, 5))
    for k in range(steps):
        a = 0.995 * a + rng.normal(0, 0.01, a.shape)
        z = (a * past).sum(axis=1) + rng.normal(np.where(rng.random(runs) < 0.8, -3, 8))
        past, states[:, k] = np.c_[z, past[:, :-1]], np.c_[z, a]
    return rng.normal(states[..., 0]), states


def errors(config, observations, states):
    """Each run's mean squared error, the paper's (47)."""
    estimates = [
        bayesrx.create({"model": MODEL, "seed": seed, **config}, 1, ["state"]).process(y)["state"]
        for seed, y in enumerate(observations)
    ]
    return ((estimates - states) ** 2).sum(axis=2).mean(axis=1)
