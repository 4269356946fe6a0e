"""Streaming Bayesian receivers.

rx = bayesrx.create({"kind": "pll"}, sample_rate=48_000)
phase = rx.process(samples)["phase"]
"""

import importlib
from typing import TYPE_CHECKING

from bayesrx._config import ConfigError
from bayesrx._factory import create, restore, warm_up
from bayesrx._frontend.channel import ChannelConfig
from bayesrx._receiver import Receiver
from bayesrx._receivers.csk import CskConfig
from bayesrx._receivers.fm.core import FmConfig
from bayesrx._receivers.fsk import FskConfig
from bayesrx._receivers.pll.core import PllConfig
from bayesrx._registry import describe

if TYPE_CHECKING:
    from bayesrx import analysis, simulate
else:

    def __getattr__(name):
        """The two subpackages load more of SciPy, so each waits until it is used."""
        if name in ("analysis", "simulate"):
            return importlib.import_module(f"bayesrx.{name}")
        raise AttributeError(f"module 'bayesrx' has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})


__all__ = [
    "ChannelConfig",
    "ConfigError",
    "CskConfig",
    "FmConfig",
    "FskConfig",
    "PllConfig",
    "Receiver",
    "analysis",
    "create",
    "describe",
    "restore",
    "simulate",
    "warm_up",
]
