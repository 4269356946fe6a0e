"""Seeded transmitters with their channels, which also give the truth.

source = bayesrx.simulate.create({"kind": "csk", "snr_db": 20})
samples, truth = source.read(10_000)
bits = bayesrx.create(source.receiver, source.sample_rate).process(samples)["bits"]
"""

from collections.abc import Mapping
from typing import Any

from bayesrx._config import ConfigError, validate
from bayesrx._models.dynamics import Additive
from bayesrx._models.linear import LinearFamily
from bayesrx._registry import FILTERS
from bayesrx.simulate._base import Simulator
from bayesrx.simulate._carrier import Carrier
from bayesrx.simulate._csk import ChaosKeying
from bayesrx.simulate._dynamics import DynamicsSource
from bayesrx.simulate._fm import FmStation
from bayesrx.simulate._fsk import FskTransmitter
from bayesrx.simulate._model import ModelSettings, ModelSource
from bayesrx.simulate._tvar import TvarSettings, TvarSource

__all__ = ["Simulator", "create"]

_KINDS: dict[str, type[Simulator[Any]]] = {
    "pll": Carrier,
    "fm": FmStation,
    "csk": ChaosKeying,
    "fsk": FskTransmitter,
}


def create(config: Mapping[str, Any]) -> Simulator[Any]:
    """Make the transmitter for a kind of receiver, from a config such as `{"kind": "fm"}`."""
    settings = dict(config)
    kind = settings.pop("kind", ...)
    if isinstance(kind, str) and kind in FILTERS:
        model = settings.get("model")
        named = model.get("type") if isinstance(model, Mapping) else getattr(model, "type", None)
        if named == "tvar":
            return TvarSource(validate(TvarSettings, settings), kind)
        checked = validate(ModelSettings, settings)
        if not isinstance(checked.model, Additive):
            raise ConfigError("model.type", named, "there is no simulator for it")
        linear = isinstance(checked.model, LinearFamily)
        return (ModelSource if linear else DynamicsSource)(checked, kind)
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ConfigError("kind", kind, f"it must be one of {', '.join([*_KINDS, *FILTERS])}")
    return _KINDS[kind](validate(_KINDS[kind]._settings_type, settings))
