"""Bytes to text, however the file was saved.

A code page cannot be told for sure from a few bytes. Such bytes are kept as escapes, which `UNREADABLE`
finds, and matter only in a value that is used: a place name in a column that nobody reads does no harm.
"""

import codecs
import json
import os
import re
import unicodedata
from pathlib import Path

from larzeh.errors import InputError

MAX_TEXT_BYTES = 64 << 20
UNREADABLE = re.compile("[\udc80-\udcff\ufffd]")
NOT_UTF8 = "is in an encoding that the file does not name; save the file as UTF-8"

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BINARY = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1256", "gb18030", "cp932", "cp949"]
_INVISIBLE = re.compile("[\x00\x1a\u200b\u200e\u200f\ufeff]")


class NotTextError(InputError):
    """A file that is too large for text, or of a binary kind."""


def read_text(path: str | os.PathLike[str], max_bytes: int = MAX_TEXT_BYTES, name: str | None = None) -> str:
    """The file's text, with `\\n` at the end of each line. Errors call the file `name`, if one is given."""
    content = read_start(path, max_bytes + 1)
    if len(content) > max_bytes:
        raise too_large(name or path, max_bytes)
    return decode(content, encoding_of(content, name or path))


def peek(path: str | os.PathLike[str]) -> str:
    """The start of a file's text, by which to tell its format."""
    start = read_start(path, 1 << 16)
    return start.decode(json.detect_encoding(start), "replace").replace("\r\n", "\n").replace("\r", "\n")


def read_start(path: str | os.PathLike[str], size: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}); check the path") from error


def too_large(path: str | os.PathLike[str], max_bytes: int) -> InputError:
    limit = f"{max_bytes / 2**20:g} MiB"
    return NotTextError(
        f"{path}: larger than the {limit} that such a file may be; check that it is the right one"
    )


def encoding_of(content: bytes, path: str | os.PathLike[str]) -> str:
    for magic, kind in _BINARY.items():
        if content.startswith(magic):
            raise NotTextError(f"{path}: {kind}, not text; save it as text (a table as CSV UTF-8)")
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8"


def error_handler(encoding: str) -> str:
    return "surrogateescape" if encoding.startswith("utf-8") else "replace"


def decode(content: bytes, encoding: str) -> str:
    return content.decode(encoding, error_handler(encoding)).replace("\r\n", "\n").replace("\r", "\n")


def likeliest_code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    # Western text has an accent here and there; in other scripts nearly every letter is above ASCII.
    if sum(byte > 127 for byte in content) < 0.4 * len(content):
        return "cp1252"
    best = from_bytes(content, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def tidy(text: str) -> str:
    """A value without the spaces and invisible marks around it, and with its accents composed."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).strip()


def plain_digits(text: str) -> str:
    """Full-width, Persian and Arabic digits and signs as their ASCII forms."""
    if text.isascii():
        return text
    text = unicodedata.normalize("NFKC", text).translate(str.maketrans("−–٫٬’", "--. '"))
    return "".join(str(unicodedata.decimal(char, char)) for char in text)


def shown(value: str) -> str:
    """A value as an error message quotes it."""
    value = UNREADABLE.sub("?", value[:41])
    return repr(value if len(value) <= 40 else f"{value[:40]}…")
