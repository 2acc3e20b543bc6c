"""From a path to bytes, and from bytes to text."""

import codecs
import re
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from ...core._warnings import FileWarning, warn
from ._archive import unfolded

FilePath = str | PathLike[str]

# The mark of UTF-32-LE starts with that of UTF-16-LE, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NO_TEXT = (
    "The file is damaged, or is not text. The formats are CSV and other text, Excel, Parquet, "
    "Stata (.dta), SAS (.sas7bdat, .xpt), SPSS (.sav) and R (.rda, .rds); export it as one of them."
)


@dataclass(frozen=True)
class Source:
    """A local file and its content, decompressed."""

    path: Path
    data: bytes
    #: The file that was taken from a zip archive.
    member: str | None = None

    @classmethod
    def of(cls, path: FilePath, member: str | None = None) -> "Source":
        if not isinstance(path, str | PathLike):
            raise ValueError(
                f"Give the path of a file, not a {type(path).__name__}. A life table that is already a "
                "DataFrame goes to RateTable.from_frame."
            )
        file = Path(path).expanduser()
        data, member = unfolded(file.read_bytes(), member)
        if not data:
            raise ValueError("The file is empty. Export or download it again.")
        return cls(file, data, member)

    @property
    def name(self) -> str:
        return self.member or self.path.name

    @property
    def suffix(self) -> str:
        """The extension, in lower case, under that of any compression."""
        return Path(re.sub(r"\.(gz|bz2|xz)$", "", self.name.lower())).suffix

    def utf8(self, encoding: str | None) -> bytes:
        """The text as UTF-8, with no byte-order mark and every line ended by a line feed."""
        data = self.data
        marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
        if marked or encoding or not data.isascii() or b"\0" in data:
            encoding = marked or encoding
            if encoding is None and b"\0" in data:
                encoding = _unmarked_utf16(data)
            data = _decoded(data, encoding, self.name).replace("\ufeff", "").encode()
        if b"\0" in data:
            raise ValueError(_NO_TEXT)
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not data.endswith(b"\n") or data.endswith(b"\n\n"):
            data = data.rstrip(b"\x1a\n") + b"\n"  # DOS programs end a file with Ctrl-Z.
        return data


def _unmarked_utf16(data: bytes) -> str:
    """The byte order of text that has zeros in every other byte. Any other file with zeros is no text."""
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) < len(data[:2000]) / 4 or min(even, odd) > max(even, odd) / 4:
        raise ValueError(_NO_TEXT)
    return "utf-16-be" if even > odd else "utf-16-le"


def _decoded(data: bytes, encoding: str | None, name: str) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Use a name such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        start = error.start
    line = data.count(b"\n", 0, start) + 1
    remedy = "'cp1252' (western Europe), 'cp1250' (central Europe) or 'cp1251' (Cyrillic)"
    text = data.decode("cp1252", errors="replace")
    as_utf8 = data.decode(errors="replace")
    mixed = len(re.findall(r"[^\0-\x7f]", as_utf8)) > 2 * as_utf8.count("\ufffd")  # Mostly UTF-8 after all.
    if encoding is not None or mixed or "\ufffd" in text:
        raise ValueError(
            f"Line {line} is not {encoding or 'UTF-8'} text. Unless the file is damaged, pass its code page "
            f"as encoding=, such as {remedy}."
        )
    example = (
        re.split(r"[\s,;]", text[max(start - 20, 0) : start])[-1] + re.split(r"[\r\n\t,;]", text[start : start + 20])[0]
    )
    warn(
        f"{name} is not UTF-8 and does not name its code page. It is read as cp1252, which gives {example!r} "
        f"in line {line}. Confirm or correct that with encoding=, such as {remedy}.",
        FileWarning,
    )
    return text
