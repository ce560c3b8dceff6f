"""A classical picker's settings: numbers with ranges, which may be given as text."""

from collections.abc import Mapping
from dataclasses import field, fields
from typing import Annotated, Any, TypeVar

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
    if not given:  # Picking with the defaults does not wait for pydantic to load.
        return kind()
    from larzeh.tables.schema import Number, Whole, between, parse_options

    types = {
        item.name: Annotated[
            Whole if item.type is int else Number, between(item.metadata["low"], item.metadata["high"])
        ]
        for item in fields(kind)  # type: ignore[arg-type]
    }
    return kind(**parse_options(types, given, picker))


def require_below(settings: Any, smaller: str, larger: str) -> None:
    low, high = getattr(settings, smaller), getattr(settings, larger)
    if low >= high:
        raise UsageError(f"{smaller}={low:g} must be below {larger}={high:g}; change one of them")
