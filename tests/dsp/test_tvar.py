"""The experiment of Yee and others."""

import numpy as np
import pytest

import autoregression
import bayesrx
from models import linear, simulate


@pytest.fixture(scope="module")
def runs():
    return autoregression.realisations()


@pytest.mark.parametrize(
    ("kind", "proposal", "particles", "average", "expected"),
    [
        ("acm_pf", "prior", 50, np.mean, 0.711),
        ("acm_pf", "prior", 100, np.mean, 0.642),
        ("acm_pf", "prior", 200, np.mean, 0.613),
        ("acm_pf", "optimal", 10, np.mean, 0.675),
        ("acm_pf", "optimal", 50, np.mean, 0.609),
        ("emkf", "prior", 50, np.median, 0.685),
    ],
)
def test_the_papers_errors(runs, kind, proposal, particles, average, expected):
    config = {"kind": kind, "proposal": proposal, "particles": particles}
    # With the optimal proposal we average each particle's exact mean, not a draw, and do better.
    least = 0.95 * (0.609 if proposal == "optimal" else expected)
    assert least < average(autoregression.errors(config, *runs)) < 1.05 * expected


def test_the_plain_bootstrap_filter_is_far_worse(runs):
    config = {"kind": "particle", "particles": 50, "rescue": False}
    assert np.median(autoregression.errors(config, *runs)) == pytest.approx(2.29, rel=0.15)


@pytest.mark.parametrize("kind", ["emkf", "acm_pf"])
def test_with_no_coefficients_it_is_kalmans_filter(kind):
    plain = linear(0, 3, 1)
    samples = simulate(plain, 200)[0]
    model = {"type": "tvar", "order": 2, "coefficient_var": 0, "prior_var": 0}
    model |= {"driving_noise": 3, "observation_noise": 1}
    found = bayesrx.create({"kind": kind, "model": model}).process(samples)
    for name, rows in bayesrx.create({"kind": "kalman", "model": plain}).process(samples).items():
        np.testing.assert_allclose(found[name].reshape(200, -1)[:, 0], rows.ravel(), atol=1e-9)


@pytest.mark.parametrize("kind", ["emkf", "acm_pf", "particle"])
def test_one_impossible_observation_does_no_lasting_harm(runs, kind):
    samples, states = runs[0][0].copy(), runs[1][0]
    samples[100] = 1e15
    out = bayesrx.create({"kind": kind, "model": autoregression.MODEL}).process(samples)
    assert all(np.isfinite(rows).all() for rows in out.values())
    assert np.mean((out["state"] - states)[120:, 0] ** 2) < 1.1


def test_signals_that_run_away_give_no_nan():
    observations, states = autoregression.realisations(60, start_var=0.5)
    for y in observations:
        out = bayesrx.create({"kind": "acm_pf", "model": autoregression.MODEL}).process(y)
        assert np.isfinite(out["state"]).all()
    assert (np.abs(states) > 1e20).any()
