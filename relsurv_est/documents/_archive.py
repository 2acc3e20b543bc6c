"""The container: a zip of one JSON document, its arrays, and their checksums."""

import hashlib
import io
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..core._types import Array

FORMAT, VERSION = "relsurv_est", 1
CONTENTS, CHECKSUMS = "contents.json", "SHA256SUMS"
#: The most bytes of the document, and by which the members may outgrow the file; and the most members.
MAX_CONTENTS, MAX_GROWTH, MAX_MEMBERS = 16 << 20, 64 << 20, 50_000
REALS, INTEGERS = np.dtype("<f8"), np.dtype("<i4")

#: JSON values, among which an array stands for a member of its own.
Document = dict[str, Any]


class Damaged(ValueError):
    def __init__(self, fault: str) -> None:
        super().__init__(f"It is damaged or has been altered: {fault}. Get a new copy, or save it again.")
        self.fault = fault


def members_of(document: Document) -> dict[str, bytes]:
    """The members that hold a document. Each array is named by its place in it."""
    arrays: dict[str, bytes] = {}

    def plain(value: Any, place: str) -> Any:
        if isinstance(value, dict):
            return {key: plain(item, f"{place}{key}.") for key, item in value.items()}
        if isinstance(value, list):
            return [plain(item, f"{place}{k}.") for k, item in enumerate(value)]
        if isinstance(value, np.ndarray):
            buffer = io.BytesIO()
            kind = REALS if value.dtype.kind == "f" else INTEGERS
            np.lib.format.write_array(buffer, np.ascontiguousarray(value, kind), (1, 0), allow_pickle=False)
            arrays[f"{place}npy"] = buffer.getvalue()
            return f"{place}npy"
        value = value.item() if isinstance(value, np.generic) else value
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    contents = json.dumps(plain({"format": FORMAT, "version": VERSION, **document}, ""), allow_nan=False).encode()
    if len(contents) > MAX_CONTENTS or len(arrays) + 2 > MAX_MEMBERS:
        raise ValueError("It has too many groups or labels for one file. Save it in parts.")
    return {CONTENTS: contents, **arrays}


def write(members: Mapping[str, bytes], path: Path) -> None:
    """Whatever happens, the path holds either what it held before or the whole new file."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: there is no folder {str(target.parent)!r}.")
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot save to {str(path)!r}, which is no file. Give a name such as 'model.rsurv'.")
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            _zip({**members, CHECKSUMS: _checksums(members)}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _zip(members: Mapping[str, bytes], file: BinaryIO) -> None:
    room = MAX_GROWTH
    with zipfile.ZipFile(file, "w") as archive:
        for name, data in members.items():
            entry = zipfile.ZipInfo(name)
            packed = len(data) <= min(room, MAX_CONTENTS)
            entry.external_attr = 0o644 << 16
            room = room - packed * len(data)
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED if packed else zipfile.ZIP_STORED)


def _checksums(members: Mapping[str, bytes]) -> bytes:
    return "".join(f"{hashlib.sha256(members[name]).hexdigest()}  {name}\n" for name in sorted(members)).encode()


def read(file: BinaryIO) -> dict[str, bytes]:
    """The members, once their sizes, the version and the checksums have been found right."""
    size = file.seek(0, os.SEEK_END)
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        raise ValueError("It is cut short, or was not written by save(). Get a new copy, or save it again.") from None
    with archive:
        entries = {entry.filename: entry for entry in archive.infolist()}
        if CONTENTS not in entries:
            raise ValueError(f"It was not written by save(): it has no {CONTENTS}.")
        if (
            len(entries) > MAX_MEMBERS
            or entries[CONTENTS].file_size > MAX_CONTENTS
            or sum(entry.file_size for entry in entries.values()) > size + MAX_GROWTH
        ):
            raise Damaged("unpacked, it would be too large for a file that save() wrote")
        if len(entries) < len(archive.infolist()):
            raise Damaged("two members have the same name")
        contents = _unpacked(archive, entries.pop(CONTENTS))
        _check_version(parsed(contents))
        members = {CONTENTS: contents} | {name: _unpacked(archive, entry) for name, entry in entries.items()}
    if sorted(members.pop(CHECKSUMS, b"").splitlines()) != sorted(_checksums(members).splitlines()):
        raise Damaged("its checksums do not match")
    return members


def _unpacked(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    # Only these two methods stop at the size that was declared.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise Damaged(f"{entry.filename!r:.80} is compressed in another way than save() does it")
    with archive.open(entry) as member:
        return member.read(entry.file_size)


def parsed(contents: bytes) -> object:
    try:
        return json.loads(contents)
    except ValueError:
        raise Damaged(f"{CONTENTS} is not JSON") from None


def _check_version(document: object) -> None:
    match document:
        case {"format": name, "version": int(version)} if name == FORMAT and version >= 1:
            if version > VERSION:
                raise ValueError(
                    f"It is in version {version} of the format, which is newer than this release can read (up to "
                    f"{VERSION}). Upgrade relsurv_est."
                )
        case _:
            raise ValueError("It was not written by save(): it does not name this format and a version.")


def array_in(data: bytes, name: str, kind: np.dtype) -> Array:
    """The array of a member. Its header is believed only if the bytes are there."""
    buffer = io.BytesIO(data)
    try:
        version = np.lib.format.read_magic(buffer)
        shape, by_column, found = np.lib.format.read_array_header_1_0(buffer)
    except ValueError:
        raise Damaged(f"{name!r:.80} is no array") from None
    whole = min(shape, default=0) >= 0 and math.prod(shape) * kind.itemsize == len(data) - buffer.tell()
    if version != (1, 0) or by_column or found != kind or not whole or max(shape, default=0) > max(len(data), 10_000):
        raise Damaged(f"{name!r:.80} is not a whole array of {kind}")
    return np.frombuffer(data, kind, offset=buffer.tell()).reshape(shape).astype(float if kind == REALS else np.intp)
