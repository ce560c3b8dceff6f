"""What all messages share: the format version, the rules for text, and their readable form."""

from __future__ import annotations

import re
from dataclasses import is_dataclass
from typing import Any

from larzeh.errors import InputError
from larzeh.picks import Sensor
from larzeh.times import iso

VERSION = 1
MAX_TEXT = 500
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class MessageError(InputError):
    """A message that is malformed, too large or of a newer version."""


def is_text(text: str) -> bool:
    """Whether a message may carry it: short, on one line, and fit for XML."""
    return len(text) <= MAX_TEXT and not _CONTROL.search(text)


def as_text(text: str) -> str:
    return _CONTROL.sub(" ", text[:MAX_TEXT])


def require(condition: bool, problem: str) -> None:
    if not condition:
        raise MessageError(problem)


def readable(record: Any) -> dict[str, Any]:
    """A dataclass as plain values for people: `time_ns` becomes `time`, in ISO 8601."""
    plain: dict[str, Any] = {}
    for name, value in plain_values(record).items():
        if name.endswith("_ns"):
            plain[name[:-3]] = None if value is None else iso(value)
        elif isinstance(value, Sensor):
            plain[name] = str(value)
        elif isinstance(value, tuple):
            plain[name] = [readable(item) if is_dataclass(item) else item for item in value]
        else:
            plain[name] = value
    return plain


def plain_values(record: Any) -> dict[str, Any]:
    if not is_dataclass(record):
        return record.item()  # A NumPy scalar.
    return {name: getattr(record, name) for name in record.__dataclass_fields__}
