"""Clients for a bayesrx service. They behave as the library's receiver does, and need no Numba.

with bayesrx_client.connect("http://127.0.0.1:8750", {"kind": "fm"}, sample_rate=48_000) as rx:
    audio = rx.process(samples)["audio"]
"""

from bayesrx_client._async import AsyncReceiver, connect_async
from bayesrx_client._http import ServiceError
from bayesrx_client._sync import Receiver, connect

__all__ = ["AsyncReceiver", "Receiver", "ServiceError", "connect", "connect_async"]
