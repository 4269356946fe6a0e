"""The bytes around a SigMF recording's samples: its metadata, and an archive's headers."""

import json
import tarfile
import time
from dataclasses import dataclass

from bayesrx_client._files.sigmf_files import DATA, META


@dataclass(frozen=True)
class Description:
    datatype: str
    sample_rate: float
    channels: int
    center_hz: float | None
    text: str

    def metadata(self, sha512: str) -> bytes:
        tuning = {} if self.center_hz is None else {"core:frequency": self.center_hz}
        meta = {
            "global": {
                "core:datatype": self.datatype,
                "core:version": "1.2.0",
                "core:sample_rate": self.sample_rate,
                "core:num_channels": self.channels,
                "core:recorder": "bayesrx",
                "core:description": self.text,
                "core:sha512": sha512,
            },
            "captures": [{"core:sample_start": 0} | tuning],
            "annotations": [],
        }
        return json.dumps(meta, indent=2).encode() + b"\n"


def archive_start(stem: str, metadata: bytes, size: int) -> bytes:
    """All that comes before `size` bytes of samples. Its length does not depend on `size`."""
    first = _header(f"{stem}/{stem}{META}", len(metadata)) + metadata
    return first + bytes(-len(first) % tarfile.BLOCKSIZE) + _header(f"{stem}/{stem}{DATA}", size)


def archive_end(size: int) -> bytes:
    return bytes(-size % tarfile.BLOCKSIZE + 2 * tarfile.BLOCKSIZE)


def _header(name: str, size: int) -> bytes:
    member = tarfile.TarInfo(name)
    member.size, member.mtime = size, int(time.time())
    member.pax_headers = {"size": f"{size:020}"}  # else it would appear only past 8 GiB
    return member.tobuf(tarfile.PAX_FORMAT)
