from autoregression import MODEL
from cases import Case

CLICKS = [{"weight": 0.95, "cov": 1}, {"weight": 0.05, "cov": 900}]
RETUNES = [
    {"particles": 7},
    {"seed": 3},
    {"proposal": "prior"},
    {"proposal": "optimal"},
    {"model": {"coefficient_var": 1e-3}},
    {"model": {"observation_noise": 2}},
]


def on(model, kind, **settings):
    config = {"kind": kind, "model": model, "particles": 12, **settings}
    source = {"model": model, "start_var": 0.01}
    return Case(config, source, RETUNES, finds_level=False, count=500)


CASES = {
    "emkf": on(MODEL, "emkf", proposal="prior"),
    "acm_pf": on(MODEL | {"observation_noise": CLICKS}, "acm_pf"),
}
