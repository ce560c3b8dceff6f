"""Checks a config's values with pydantic, in words that name the key, the cause and the remedy.

Importing it loads pydantic, so a command imports it only once it has a config to read.
"""

import dataclasses
import difflib
import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, TypeVar, get_args, get_type_hints

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    create_model,
    model_validator,
)

from larzeh.errors import UsageError
from larzeh.tables.numbers import parse_number

_MAX_PROBLEMS = 5
_WORDS = {
    "missing": "is missing; add it",
    "model_type": "write indented `key: value` lines under it",
    "dict_type": "write indented `key: value` lines under it",
    "list_type": "must be a list, each entry starting with `- `",
    "bool_parsing": "must be true or false",
    "bool_type": "must be true or false",
    "int_from_float": "must be a whole number",
}


def plain_key(typed: object) -> str:
    return re.sub(r"[\s-]+", "_", str(typed).strip().lower())


def plain_keys(given: Any) -> Any:
    """A mapping with its keys in lower case and with underscores. Anything else is left as it is."""
    if not isinstance(given, Mapping):
        return given
    values = {}
    for typed, value in given.items():
        if (key := plain_key(typed)) in values:
            raise ValueError(f"{key} is set twice; keep one")
        values[key] = value
    return values


def between(low: float, high: float) -> AfterValidator:
    def check(value: float | None) -> float | None:
        if value is not None and not low <= value <= high:
            raise ValueError(f"is {value:g}; it must be from {low:g} to {high:g}")
        return value

    return AfterValidator(check)


def folder_of(info: ValidationInfo) -> Path:
    """The folder of the config that is being read."""
    return (info.context or {}).get("folder", Path())


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return parse_number(value) if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return value if isinstance(value, list | tuple) else [value]


def _readable(path: Path) -> Path:
    if not path.is_file() or not os.access(path, os.R_OK):
        raise ValueError(f"cannot read {path}; check the path and its permissions")
    return path


LISTED = BeforeValidator(_listed)
"""Takes one item, or several with commas or spaces between them, for a list."""
LOWER_CASE = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Number = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_number)]
_NUMBERS = {float: Number, float | None: Number | None, int: Annotated[Number, AfterValidator(math.ceil)]}
Positive = Annotated[Number, Field(gt=0, le=1e7)]
Probability = Annotated[Number, Field(gt=0, le=1)]
Place = Annotated[
    Path,
    BeforeValidator(lambda value: str(value) if type(value) is int else value),
    AfterValidator(lambda path, info: folder_of(info) / path.expanduser()),
]
File = Annotated[Place, AfterValidator(_readable)]


class Section(BaseModel):
    """Keys may be typed in any case and with hyphens. A key with no value keeps its default, unless
    null is one of its values.
    """

    model_config = ConfigDict(
        frozen=True, coerce_numbers_to_str=True, hide_input_in_errors=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        values = {}
        for key, value in plain_keys(given).items():
            known = cls.model_fields.get(key)
            if known is None and cls.model_config.get("extra") != "allow":
                raise ValueError(unknown("key", key, cls.model_fields))
            if value is not None or (known and NoneType in get_args(known.annotation)):
                values[key] = value
        return values


def unknown(what: str, typed: str, known: Iterable[str]) -> str:
    names = list(known)
    close = difflib.get_close_matches(typed, names, 1)
    remedy = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names[:40]) or 'none'}"
    return f"unknown {what} {typed[:60]!r}; {remedy}"


def section_of(kind: Any, ranges: Mapping[str, tuple[float, float]]) -> Any:
    """The type of a config section that gives the dataclass `kind`, whose fields all have defaults.

    The dataclass needs no pydantic, and each new field of it is a key. `ranges` bounds numbers by name, with
    `*` for the rest.
    """
    fields: dict[str, Any] = {}
    hints = get_type_hints(kind)
    for name, hint in ((each.name, hints[each.name]) for each in dataclasses.fields(kind)):
        bounds = ranges.get(name) or ranges.get("*") or (-math.inf, math.inf)
        fields[name] = Annotated[_NUMBERS[hint], between(*bounds)] if hint in _NUMBERS else hint, None
    model = create_model(kind.__name__, __base__=Section, **fields)
    return Annotated[model, AfterValidator(lambda given: kind(**given.model_dump(exclude_unset=True)))]


def parse_options(types: Mapping[str, Any], given: Mapping[str, Any], under: str) -> dict[str, Any]:
    """The options that were given for the algorithm `under`, each checked against its type in `types`."""
    fields: dict[str, Any] = {name: (hint, None) for name, hint in types.items()}
    model = create_model(under, __base__=Section, **fields)
    return validated(model, given, None, under).model_dump(exclude_unset=True)


Model = TypeVar("Model", bound=BaseModel)


def validated(kind: type[Model], values: Mapping[str, Any], source: Path | None, under: str = "") -> Model:
    """Check values that stand in the file `source`, under a key or at its top. Paths are relative to it."""
    try:
        return kind.model_validate(values, context={"folder": source.absolute().parent if source else Path()})
    except ValidationError as error:
        problems = (_problem(item, source, under) for item in error.errors()[:_MAX_PROBLEMS])
        raise UsageError("\n".join(problems)) from None


def _problem(item: Any, source: Path | None, under: str) -> str:
    where = under + "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in item["loc"])
    message = _WORDS.get(item["type"], item["msg"].removeprefix("Value error, "))
    return ": ".join(filter(None, (str(source or ""), where.lstrip("."), message)))
