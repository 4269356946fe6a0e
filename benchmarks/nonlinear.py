"""The nonlinear filters beside `particles` and filterpy, interleaved on one core."""

import os
import time
from pathlib import Path

import numpy as np
import particles
import soundfile
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from particles import collectors, distributions, state_space_models

import bayesrx
import chaos
import clicks
from timing import interleave, use_one_core

GROWTH = {"type": "functions", "x0": 0, "P0": 5, "process_noise": 10, "observation_noise": 1}


def grow(x, n):
    return x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * n)


def grow_one(x, n):
    return x[0] / 2 + 25 * x[0] / (1 + x[0] * x[0]) + 8 * np.cos(1.2 * n)


def see(x):
    return x[0] * x[0] / 20


class Growth(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(8, 11)

    def PX(self, t, xp):
        return distributions.Normal(grow(xp, t), 10**0.5)

    def PY(self, t, xp, x):
        return distributions.Normal(x * x / 20, 1)


class Linear(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(0, 5.05**0.5)

    def PX(self, t, xp):
        return distributions.Normal(0.9 * xp, 1)

    def PY(self, t, xp, x):
        return distributions.Normal(x, 2**0.5)


def with_particles(model, samples):
    bootstrap = state_space_models.Bootstrap(model, samples)
    smc = particles.SMC(bootstrap, 1_000, collect=[collectors.Moments()])
    smc.run()
    return np.array([each["mean"] for each in smc.summaries.moments])


def with_filterpy(samples):
    def step(x, _):
        return np.array([1 - 1.4 * x[0] ** 2 + 0.3 * x[1], x[0]])

    ukf = UnscentedKalmanFilter(2, 1, 1, lambda x: x[:1], step, MerweScaledSigmaPoints(2, 1, 2, 0))
    ukf.x, ukf.P, ukf.Q = np.full(2, 0.26), 0.52 * np.eye(2), np.diag([1e-6, 0])
    ukf.R = chaos.henon_model(20)["observation_noise"]
    return ukf.batch_filter(samples[:2_000])[0][:, 0]


def ours(config, samples):
    return bayesrx.create(config).process(samples)["state"][:, 0]


def race(title, truth, **runs):
    """The first is ours. Every run must have about its error."""

    def check(name, found, best):
        errors = [np.var((each - truth[: len(found)])[50:]) for each in (found, best)]
        assert 0.8 < errors[0] / errors[1] < 1.25, (name, errors)

    print(title)
    interleave(runs, check)


def bootstrap(title, model, peer):
    samples, truth = bayesrx.simulate.create({"kind": "particle", "model": model}).read(2_000)
    config = {"kind": "particle", "model": model}
    race(
        f"1,000 particles, {title}",
        truth["state"][:, 0],
        ours=lambda: ours(config, samples),
        particles=lambda: with_particles(peer, samples),
        tenfold=lambda: ours(config | {"particles": 10_000}, samples[:500]),
        hundredfold=lambda: ours(config | {"particles": 100_000}, samples[:200]),
    )


def speech():
    if not (folder := os.environ.get("BAYESRX_RECORDINGS")):
        print("Speech is left out: set BAYESRX_RECORDINGS.")
        return
    clean, rate = soundfile.read(Path(folder) / "synthetic_speech.wav", start=clicks.TUNED_ON)
    noisy = clicks.spoiled(clean, seed=1)
    print("Speech with clicks")
    for rival in (clicks.by_kalman, clicks.by_median):
        print(f"  {rival.__name__:<24} {clicks.gain_db(rival(noisy, clean), noisy, clean):5.1f} dB")
    for count in (10, 30, 100):
        config = clicks.config() | {"particles": count}
        ours(config, noisy[:9])
        began = time.perf_counter()
        found = ours(config, noisy)
        speed = len(noisy) / rate / (time.perf_counter() - began)
        gain = clicks.gain_db(found, noisy, clean)
        print(f"  acm_pf, {count:>3} particles    {gain:5.1f} dB, {speed:.1f} × real time")


def main():
    use_one_core()
    plain = {"F": 0.9, "H": 1, "x0": 0, "P0": 5, "process_noise": 1, "observation_noise": 2}
    bootstrap("linear", plain, Linear())
    bootstrap("growth model as functions", GROWTH | {"f": grow_one, "h": see}, Growth())
    samples, truth = chaos.henon(20, 50_000)
    config = {"kind": "ukf", "model": chaos.henon_model(20)}
    race("ukf", truth, ours=lambda: ours(config, samples), filterpy=lambda: with_filterpy(samples))
    speech()


if __name__ == "__main__":
    main()
