"""Streaming Bayesian receivers.

rx = bayesrx.create({"kind": "pll"}, sample_rate=48_000)
phase = rx.process(samples)["phase"]
"""

from bayesrx import analysis, simulate
from bayesrx._config import ConfigError
from bayesrx._frontend.channel import ChannelConfig
from bayesrx._receiver import Receiver, create, restore, warm_up
from bayesrx._receivers.csk import CskConfig
from bayesrx._receivers.fm.core import FmConfig
from bayesrx._receivers.fsk import FskConfig
from bayesrx._receivers.pll.core import PllConfig
from bayesrx._registry import describe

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
