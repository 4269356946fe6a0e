"""The papers' models, and a simulator for linear ones that shares nothing with the library's."""

import numpy as np
from scipy import signal


def gaussian(weight, cov, mean=None):
    return {"type": "gaussian", "weight": weight, "cov": cov, "mean": mean}


def laplace(weight, scale, **more):
    return {"type": "laplace", "weight": weight, "scale": scale, **more}


def linear(F, process_noise, observation_noise, H=1, P0=5):
    noises = {"process_noise": process_noise, "observation_noise": observation_noise}
    return {
        "type": "linear",
        "F": F,
        "H": H,
        "x0": np.zeros(len(np.atleast_2d(F))).tolist(),
        "P0": P0,
        **noises,
    }


def _draw(noise, count, size, rng):
    listed = isinstance(noise, list) and isinstance(noise[0], dict)
    parts = noise if listed else [gaussian(1, noise)]
    draws = []
    for part in parts:
        if part["type"] == "laplace":
            angle = np.radians(part.get("angle_deg", 0))
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            values = rng.laplace(0, part["scale"], (count, size)) @ turn[:size, :size].T
        else:
            cov = np.diag(part["cov"]) if np.ndim(part["cov"]) == 1 else np.atleast_2d(part["cov"])
            values = rng.multivariate_normal(np.zeros(size), cov, count)
        draws.append(values + (part.get("mean") or 0))
    chosen = rng.choice(len(parts), count, p=[part["weight"] for part in parts])
    return np.array(draws)[chosen, np.arange(count)]


def simulate(model, count, seed=0):
    """Observations and states, from a state of zero."""
    rng, F, H = np.random.default_rng(seed), np.atleast_2d(model["F"]), np.atleast_2d(model["H"])
    drive = _draw(model["process_noise"], count, len(F), rng)
    values, vectors = np.linalg.eig(F)
    if np.linalg.cond(vectors) < 100:  # each mode is then a first-order filter
        modes = np.linalg.solve(vectors, drive.T)
        modes = [
            signal.lfilter([1], [1, -value], mode)
            for value, mode in zip(values, modes, strict=True)
        ]
        states = (vectors @ modes).real.T
    else:
        states = drive
        for n in range(1, count):
            states[n] += F @ states[n - 1]
    return states @ H.T + _draw(model["observation_noise"], count, len(H), rng), states


def _observed(F, Q):
    weights = (0.01042, 0.0625, 0.1146, 0.1667, 0.2188)
    return [(p, linear(F, Q, [gaussian(1 - p, 4), laplace(p, 7.07)])) for p in weights]


def _driven(F, R):
    weights = (0.02051, 0.06667, 0.1128, 0.159, 0.2051)
    return [(p, linear(F, [gaussian(1 - p, 1), laplace(p, 4.472)], R)) for p in weights]


def _plane(F, Q):
    def model(angle):
        noise = [gaussian(0.9, [6, 2]), laplace(0.1, [9, 5], angle_deg=angle)]
        return linear(F, [Q, Q], noise, H=[[1, -0.5], [0.5, 1]], P0=[5, 5])

    return [(f"{angle}°", model(angle)) for angle in (0, 45, 90, 135, 180)]


# Wu and Kundu's tables, as rows of (the Laplace weight or its angle, the model).
WU_KUNDU = {
    "I": _observed(0.8, 3.6),
    "II": _observed(0, 10),
    "III": _driven(0.8, 10),
    "IV": _driven(0, 3.6),
    "V": _plane([[0.8, 0.4], [-0.4, 0.8]], 2),
    "VI": _plane([[0, 0], [0, 0]], 10),
}
HUANG = {
    "wide outliers": linear(1, 0.01, [gaussian(0.9, 1), gaussian(0.1, 400)]),
    "offset outliers": linear(1, 10, [gaussian(0.9, 0.1, -1), gaussian(0.1, 0.1, 9)]),
}
