"""Finding a SigMF recording's metadata and samples: in a pair of files, or in an archive."""

import json
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from bayesrx_client._files.reading import Stream, warn_cut

META, DATA, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
_ARCHIVES = (ARCHIVE, ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError)

Meta = dict[str, Any]
_Members = dict[str, Callable[[], Stream]]

# A pair has three names, so comparing two names does not show that a result would replace it.
being_read: list[Path] = []


def find(path: Path) -> Path | None:
    """The metadata or archive that `path` stands for, if it stands for any."""
    if path.name.lower().endswith((META, *_ARCHIVES)):
        return path
    if not path.name:
        return None
    if not path.is_file():
        for ending in (META, *_ARCHIVES):
            if found := _beside(path, path.name + ending):
                return found
    meta = _beside(path, path.stem + META) or _beside(path, path.name + META)
    if meta is None or path.suffix.lower() == DATA:
        return meta
    with suppress(ValueError, OSError):
        if _parse(meta.read_bytes(), "")["global"].get("core:dataset") == path.name:
            return meta
    return None


def _beside(path: Path, name: str) -> Path | None:
    """The file of this name in the same folder, in any letter case."""
    with suppress(OSError):
        if (exact := path.with_name(name)).is_file():
            return exact
        # Another stem is another recording, so only the ending's case may differ.

        for each in path.parent.iterdir():
            if (each.stem, each.suffix.lower()) == (exact.stem, exact.suffix.lower()):
                return each
    return None


def _parse(data: bytes, label: str) -> Meta:
    try:
        meta = json.loads(data.decode(json.detect_encoding(data), errors="replace"))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{label} is not valid JSON: {error}") from None
    if not isinstance(meta, dict) or not isinstance(meta.get("global"), dict):
        raise ValueError(f"{label} is not SigMF metadata: it has no `global` object")
    return meta


def _dataset(meta: Meta, name: str, label: str) -> str:
    dataset = meta["global"].get("core:dataset") or name[: -len(META)] + DATA
    if not isinstance(dataset, str) or set(dataset) & set("/\\\0") or not dataset.strip("."):
        raise ValueError(f"`core:dataset` in {label} is {dataset!r}; it must be a file's bare name")
    return dataset


@contextmanager
def open_recording(path: Path) -> Iterator[tuple[Meta | None, Stream]]:
    """The metadata is None if an archive has lost it."""
    with ExitStack() as stack:
        if path.name.lower().endswith(META):
            yield _open_pair(path, stack)
            return
        try:
            yield _open_archive(path, stack)
        except _DAMAGE as error:
            reason = str(error).splitlines()[0].rstrip(":")
            raise ValueError(f"{path} is not a readable SigMF archive: {reason}") from None


def _open_pair(path: Path, stack: ExitStack) -> tuple[Meta, Stream]:
    meta = _parse(path.read_bytes(), str(path))
    name = _dataset(meta, path.name, str(path))
    data = _beside(path, name) or path.with_name(name)
    if not data.is_file():
        raise ValueError(f"{path} is only metadata; its samples, {name}, must be beside it")
    for each in (path.resolve(), data.resolve()):
        being_read.append(each)
        stack.callback(being_read.remove, each)
    return meta, Stream(stack.enter_context(data.open("rb")), str(data), data.stat().st_size)


def _open_archive(path: Path, stack: ExitStack) -> tuple[Meta | None, Stream]:
    being_read.append(path.resolve())
    stack.callback(being_read.remove, path.resolve())
    members = (_zipped if path.suffix.lower() == ".zip" else _tarred)(path, stack)
    # macOS adds a ._ twin of each file.
    names = [name for name in members if not PurePosixPath(name).name.startswith("._")]
    metas = [name for name in names if name.lower().endswith(META)]
    datas = [name for name in names if name.lower().endswith(DATA)]
    if len(metas) > 1:
        raise ValueError(f"{path} holds {len(metas)} recordings; unpack it, and name one of them")
    if not metas and len(datas) == 1:
        return None, members[datas[0]]()
    if not metas:
        raise ValueError(f"{path} holds no SigMF recording")
    text, place = members[metas[0]](), PurePosixPath(metas[0])
    meta = _parse(text.take(text.length or 0), str(path))
    wanted = place.with_name(_dataset(meta, place.name, str(path)))
    found = [name for name in names if str(PurePosixPath(name)).lower() == str(wanted).lower()]
    if not (found := found or datas):
        raise ValueError(f"{path} holds metadata, but not its samples, {wanted.name}")
    return meta, members[found[0]]()


def _zipped(path: Path, stack: ExitStack) -> _Members:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def opened(member: zipfile.ZipInfo) -> Stream:
        return Stream(stack.enter_context(archive.open(member)), str(path), member.file_size)

    return {member.filename: partial(opened, member) for member in archive.infolist()}


def _tarred(path: Path, stack: ExitStack) -> _Members:
    members = []
    # If it is cut short, what came before will do.
    with tarfile.open(path) as listing, suppress(tarfile.ReadError, EOFError):
        for member in listing:
            members += [member] * member.isfile()

    def opened(member: tarfile.TarInfo) -> Stream:
        # Opened anew, as a decompressor that has met a cut cannot go back.
        archive = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        file: Any = archive.fileobj
        packed = not hasattr(file, "raw")
        if member.issparse():
            return Stream(archive.extractfile(member) or file, str(path), member.size)
        held = member.size if packed else path.stat().st_size - member.offset_data
        if held < member.size:
            warn_cut(str(path), f"{member.size - held} bytes")
        file.seek(member.offset_data)
        return Stream(file, str(path), min(held, member.size))

    return {member.name: partial(opened, member) for member in members}
