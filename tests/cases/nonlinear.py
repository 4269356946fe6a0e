from cases import Case

SPIKY = [{"weight": 0.9, "cov": 0.01}, {"type": "laplace", "weight": 0.1, "scale": 0.5}]
HENON = {"type": "henon", "observation_noise": SPIKY}
LORENZ = {"type": "lorenz", "rho": {"mean": 26, "var": 4}}
PHASE = {"type": "phase", "process_noise": 0.05, "observation_noise": 0.2}
RENOISE = [{"model": {"observation_noise": 0.3}}, {"model": {"observation_noise": 0.1}}]
VARIANTS = [{"variant": "limited_memory"}, {"variant": "evolutionary"}, {"variant": "bootstrap"}]


def on(model, kind, retunes=(), count=300, **settings):
    config = {"kind": kind, "model": model, **settings}
    return Case(config, {"model": model}, [*retunes, *RENOISE], finds_level=False, count=count)


CASES = {
    "ekf": on(PHASE | {"order": 2, "process_noise": 1e-4}, "ekf"),
    "ukf": on(LORENZ, "ukf", [{"model": {"max_step": 0.02}}]),
    "projection": on(HENON, "projection"),
    "grid": on(
        PHASE, "grid", [{"size": 40}, {"range": [-3.2, 3.2]}, {"metric": "hilbert"}], size=32
    ),
    "grid-plane": on(HENON, "grid", [{"range": [[-2, 2], [-2, 2]]}], count=160, size=16),
    "particle": on(HENON, "particle", [{"particles": 21}, *VARIANTS, {"seed": 4}], particles=50),
    "particle-flow": on(LORENZ, "particle", [{"rescue": False}], particles=30),
}
