"""A classical picker's settings: numbers with ranges, which may be given as text."""

import difflib
from collections.abc import Mapping
from dataclasses import field, fields
from typing import Any, TypeVar

from larzeh.errors import UsageError

RATE_HZ = 100.0

Settings = TypeVar("Settings")


def samples_in(seconds: float) -> int:
    return round(seconds * RATE_HZ)


def setting(default: float, low: float, high: float, meaning: str) -> Any:
    """A dataclass field whose value must lie from `low` to `high`."""
    return field(default=default, metadata={"low": low, "high": high, "meaning": meaning})


def retuned(parent: Any, name: str, default: float) -> Any:
    """A setting of `parent` with another default."""
    return field(
        default=default, metadata=next(item for item in fields(parent) if item.name == name).metadata
    )


def parse_settings(kind: type[Settings], picker: str, given: Mapping[str, Any]) -> Settings:
    known = {item.name: item for item in fields(kind)}  # type: ignore[arg-type]
    values = {}
    for typed, value in given.items():
        name = typed.strip().lower().replace("-", "_")
        if name not in known:
            guess = "".join(f" (did you mean {near}?)" for near in difflib.get_close_matches(name, known, 1))
            raise UsageError(f"{picker} has no parameter {typed}{guess}; it has {', '.join(known)}")
        values[name] = _number(picker, known[name], value)
    try:
        return kind(**values)
    except UsageError as error:
        raise UsageError(f"{picker}: {error}") from None


def _number(picker: str, item: Any, value: Any) -> float:
    low, high, whole = item.metadata["low"], item.metadata["high"], item.type is int
    try:
        number = float(str(value))
    except ValueError:
        number = float("nan")
    if not low <= number <= high or (whole and not number.is_integer()):
        kind = "a whole number" if whole else "a number"
        raise UsageError(
            f"{picker}: {item.name}={value} is out of range; give {kind} from {low:g} to {high:g}"
        )
    return int(number) if whole else number


def require_below(settings: Any, smaller: str, larger: str) -> None:
    low, high = getattr(settings, smaller), getattr(settings, larger)
    if low >= high:
        raise UsageError(f"{smaller}={low:g} must be below {larger}={high:g}; change one of them")
