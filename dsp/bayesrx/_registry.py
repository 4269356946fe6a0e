"""The kinds of receiver. Everything else learns of a kind from here."""

from collections.abc import Mapping
from typing import Any

from bayesrx._config import ConfigError, ReceiverConfig, validate
from bayesrx._core import Core
from bayesrx._filters.alpha_beta import AlphaBeta
from bayesrx._filters.base import Filter, FilterConfig
from bayesrx._filters.estimators import Huber, LeastSquares, RecursiveMl
from bayesrx._filters.grid import Grid
from bayesrx._filters.kalman import Kalman
from bayesrx._filters.marginal import AcmPf, Emkf
from bayesrx._filters.particle import Particle
from bayesrx._filters.pce import Pce
from bayesrx._filters.robust import Masreliez, Moment
from bayesrx._filters.sigma import Ekf, Projection, Ukf
from bayesrx._models.base import Model
from bayesrx._receivers.csk import Csk
from bayesrx._receivers.fm.core import Fm
from bayesrx._receivers.fsk import Fsk
from bayesrx._receivers.pll.core import Pll

KINDS: dict[str, type[Core[Any]]] = {
    "pll": Pll,
    "fm": Fm,
    "csk": Csk,
    "fsk": Fsk,
    "kalman": Kalman,
    "alpha_beta": AlphaBeta,
    "masreliez": Masreliez,
    "moment": Moment,
    "pce": Pce,
    "recursive_ml": RecursiveMl,
    "huber": Huber,
    "least_squares": LeastSquares,
    "ekf": Ekf,
    "ukf": Ukf,
    "projection": Projection,
    "grid": Grid,
    "particle": Particle,
    "emkf": Emkf,
    "acm_pf": AcmPf,
}
FILTERS = {kind: core for kind, core in KINDS.items() if issubclass(core, Filter)}


def able_to_serve(model: Model) -> list[str]:
    return [kind for kind, core in FILTERS.items() if core.refusal(model) is None]


def parse(config: Mapping[str, Any] | ReceiverConfig) -> ReceiverConfig:
    """Check a config against its kind's model."""
    settings = config.model_dump() if isinstance(config, ReceiverConfig) else config
    if not isinstance(settings, Mapping):
        raise ConfigError("config", settings, 'it must be a mapping such as {"kind": "pll"}')
    kind = settings.get("kind", ...)
    if not isinstance(kind, str) or kind not in KINDS:
        raise ConfigError("kind", kind, f"it must be one of {', '.join(KINDS)}")
    checked = validate(KINDS[kind].config_type, settings)
    if isinstance(checked, FilterConfig) and (why := FILTERS[kind].refusal(checked.model)):
        others = ", ".join(able_to_serve(checked.model)) or "none"
        rule = f"`{kind}` cannot serve it, since {why}. The filters that can are: {others}"
        raise ConfigError("model", checked.model.type, rule)
    return checked


def describe() -> list[dict[str, Any]]:
    """Each kind of receiver, with its config's JSON Schema and its outputs."""
    return [
        {
            "kind": kind,
            "schema": core.config_type.model_json_schema(),
            "outputs": {
                name: {
                    "dtype": output.dtype,
                    "shape": list(output.shape),
                    "default": not output.optional,
                    "description": output.description,
                }
                for name, output in core.outputs.items()
            },
        }
        for kind, core in KINDS.items()
    ]
