"""Text from files in UTF-8, UTF-16 or UTF-32.

Any other byte becomes `UNREADABLE`, which matters only in a value that is used: a place name in a comment
or in a column that nobody reads does no harm.
"""

import io
import json
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from larzeh.errors import InputError

MAX_TEXT_BYTES = 64 << 20
UNREADABLE = "\ufffd"
NOT_UTF8 = "is in an encoding that the file does not name; save the file as UTF-8"

_INVISIBLE = re.compile("[\x00\x1a\u200b\u200e\u200f\ufeff]")


class WrongFileError(InputError):
    """A file of another kind than was asked for: far too large, or without the columns that mark a table."""


@contextmanager
def open_text(path: str | os.PathLike[str]) -> Iterator[io.TextIOWrapper]:
    try:
        with Path(path).open("rb") as file:
            yield io.TextIOWrapper(file, json.detect_encoding(file.peek(4)), errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}); check the path") from error


def peek(path: str | os.PathLike[str], chars: int = 1 << 16) -> str:
    """The start of a file's text, by which to tell its format."""
    with open_text(path) as file:
        return file.read(chars)


def read_text(path: str | os.PathLike[str], max_bytes: int = MAX_TEXT_BYTES, name: str | None = None) -> str:
    """The file's text, with `\\n` at the end of each line. Errors call the file `name`, if one is given."""
    text = peek(path, max_bytes + 1)
    if len(text) > max_bytes:
        cause = f"larger than the {max_bytes / 2**20:g} MiB that such a file may be"
        raise WrongFileError(f"{name or path}: {cause}; check that it is the right one")
    return text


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


def shown(value: str, most: int = 40) -> str:
    """A value as an error message quotes it."""
    return repr(value if len(value) <= most else f"{value[:most]}…").replace(UNREADABLE, "?")
