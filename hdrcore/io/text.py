"""Text files as people, Windows and spreadsheets save them."""

import codecs
import unicodedata
from pathlib import Path

from hdrcore.errors import InputError

MOST_TEXT_BYTES = 16 << 20

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: Path) -> str:
    """Return a file's text with plain line ends. Unmarked text that is not Unicode is read as Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(MOST_TEXT_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None
    if len(data) > MOST_TEXT_BYTES:
        raise InputError(f"{path}: larger than the limit of {MOST_TEXT_BYTES >> 20} MB for a text file")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path}: not a text file, or damaged {encoding.upper()}") from None
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return unicodedata.normalize("NFC", text)


def reason(error: Exception) -> str:
    """Return an exception's cause in a few words."""
    return str(getattr(error, "strerror", None) or error or type(error).__name__).split("\n")[0]
