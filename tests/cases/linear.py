from cases import Case

SPIKY = [{"weight": 0.9, "cov": 4}, {"weight": 0.1, "cov": 400}]
SCALAR = {"F": 0.8, "H": 1, "x0": 0, "P0": 5, "process_noise": 3.6, "observation_noise": SPIKY}
PLANE = {
    "type": "kinematic",
    "axes": 2,
    "correlation_time": 30,
    "process_noise": [{"weight": 0.9, "cov": 0.01}, {"weight": 0.1, "cov": 1}],
    "observation_noise": [
        {"weight": 0.9, "cov": [[6, 1], [1, 2]]},
        {"type": "laplace", "weight": 0.1, "scale": [9, 5], "angle_deg": 30},
    ],
}
REMODEL = [{"model": {"process_noise": 0.5}}, {"model": {"process_noise": 2}}]


def on(model, kind, retunes=(), count=900, **settings):
    config = {"kind": kind, "model": model, **settings}
    return Case(config, {"model": model}, [*REMODEL, *retunes], finds_level=False, count=count)


def estimating(kind, retunes, model=SCALAR, **settings):
    source = {"kind": "kalman", "model": model}
    return Case({"kind": kind, **settings}, source, retunes, finds_level=False, count=900)


CASES = {
    "kalman": on(SCALAR, "kalman", [{"lag": 2}]),
    "kalman-lag": on(PLANE, "kalman", [{"lag": 0}, {"lag": 40}], lag=5),
    "alpha_beta": on(PLANE, "alpha_beta", [{"alpha": 0.5, "beta": 0.1}]),
    "masreliez": on(PLANE, "masreliez", [{"score": "exact"}], count=400),
    "moment": on(SCALAR, "moment"),
    "pce": on(SCALAR, "pce", [{"order": 1}, {"order": 2}]),
    "recursive_ml": estimating(
        "recursive_ml", [{"density": "logistic"}, {"scale": 2}], density="cauchy"
    ),
    "huber": estimating("huber", [{"memory": 50}, {"contamination": 0.2}], scale=3, start=1),
    "least_squares": estimating(
        "least_squares", [{"memory": 50}, {"noise_var": 1}], PLANE, order=2, gain=None
    ),
}
