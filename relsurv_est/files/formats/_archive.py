"""Compressed files and zip archives, which are measured before they are unfolded."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from ._errors import choose, parsing

#: A file may unfold to this many bytes, or to this many times its own size if that is more.
MAX_BYTES, MAX_RATIO = 250_000_000, 100

_CHUNK = 1 << 24
_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}
_NO_TABLE = re.compile(r"(^|/)(\.|__macosx)|read_?me|meta_?dat|licen[cs]e|\.(pdf|docx?|html?|md|json|dic)$", re.I)


def unfolded(data: bytes, member: str | None) -> tuple[bytes, str | None]:
    """A file's content without its compression, and the name of the member if it was in an archive."""
    limit = max(MAX_BYTES, MAX_RATIO * len(data))
    inner = None
    data = _decompressed(data, limit)
    archive = _archive(data, limit)
    if archive is not None and not _is_workbook(archive):
        files = {info.filename: info for info in archive.infolist() if not info.is_dir()}
        tables = {key: info for key, info in files.items() if not _NO_TABLE.search(key)}
        info = choose(tables if tables and member is None else files, member, "name")
        with parsing("a zip archive"):
            data = archive.read(info)
        data = _decompressed(data, limit)
        inner = PurePosixPath(info.filename).name
        _archive(data, limit)
    return data, inner


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return not _WORKBOOK_PARTS.isdisjoint(archive.namelist())


def _archive(data: bytes, limit: int) -> zipfile.ZipFile | None:
    if not data.startswith(b"PK\x03\x04"):
        return None
    with parsing("a workbook or a zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    _check_size(sum(info.file_size for info in archive.infolist()), limit)
    return archive


def _decompressed(data: bytes, limit: int) -> bytes:
    opener = next((opener for start, opener in _OPENERS.items() if re.match(start, data)), None)
    if opener is None:
        return data
    chunks = []
    size = 0
    with parsing("a compressed file"), opener(io.BytesIO(data)) as stream:
        while size <= limit and (chunk := stream.read(_CHUNK)):
            size += len(chunk)
            if size <= MAX_BYTES:  # The rest is only counted.
                chunks.append(chunk)
    _check_size(size, limit)
    if size <= MAX_BYTES:
        return b"".join(chunks)
    chunks.clear()
    with parsing("a compressed file"), opener(io.BytesIO(data)) as stream:
        return stream.read()


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"The file unfolds to more than {limit // 10**6:,} MB. The limit is {MAX_BYTES // 10**6} MB, or "
            f"{MAX_RATIO} times the file's own size if that is more. If the table really is so large, unpack it "
            "first, or save it as CSV or Parquet."
        )
