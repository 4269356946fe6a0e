"""Messages, framing and sample formats, with no I/O. The service and the clients share them.

The wire protocol is the public interface (docs/protocol.md). Of this package, only the names
below are.
"""

from bayesrx_protocol.errors import ProtocolError
from bayesrx_protocol.results import decode_reply

__all__ = ["ProtocolError", "decode_reply"]
