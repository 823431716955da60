"""Text files in whatever encoding an editor saved them."""

import codecs
import unicodedata
from pathlib import Path

from dsva import limits
from dsva.errors import InputError
from dsva.storage import read_bytes, size_of

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        return raw.decode(encoding or "cp1252", errors="replace")


def looks_binary(raw: bytes) -> bool:
    """Whether the start of a file holds NUL characters once it is decoded as text."""
    return "\0" in _decode(raw[:8192])


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text with plain newlines and spaces, and no invisible marks."""
    try:
        limits.check(f"{path}: bytes", size_of(path), most_bytes, "Is it the right file?")
        raw = read_bytes(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    if looks_binary(raw):
        raise InputError(f"{path} is not a text file. Is it the right file?")
    text = _decode(raw)
    text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    if text.isascii():
        return text
    plain = {"Zs": " ", "Cf": ""}
    return "".join(plain.get(unicodedata.category(c), c) for c in text).replace("\u2212", "-")
