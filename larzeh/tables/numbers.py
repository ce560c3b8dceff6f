"""Numbers as they are typed around the world."""

import math
import re
from collections.abc import Iterable

from larzeh.errors import InputError
from larzeh.tables.text import plain_digits, shown

MISSING = frozenset({"", "nan", "none", "null", "na", "n/a", "#n/a", "<na>", "-"})

_WITH_POINT = re.compile(r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:[, ']\d{3})+)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_PLAIN = re.compile(r"-?[0-9]{1,20}(?:\.[0-9]*)?(?:e[+-]?[0-9]{1,2})?")
_SWAP_MARKS = str.maketrans(".,", ",.")


def parse_number(text: str, decimal: str | None = None) -> float:
    """A finite number. `decimal` is the mark that settles a form such as 1,234."""
    if decimal != "," and _PLAIN.fullmatch(text):
        return float(text)
    readings = _readings(text)
    if decimal is None and len(readings) > 1 and "," in plain_digits(text):
        raise InputError(f"{shown(text)} could be {readings['.']:g} or {readings[',']:g}; write one of those")
    value = readings.get(decimal or ".", next(iter(readings.values()), math.nan))
    if not math.isfinite(value):
        raise InputError(f"{shown(text)} is not a number; write it like -12.5")
    return value


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some cells show it beyond doubt and none disagree."""
    marks = {"".join(_readings(cell)) for cell in set(cells) if "," in cell or "." in cell} & {".", ","}
    return marks.pop() if len(marks) == 1 else None


def _readings(text: str) -> dict[str, float]:
    """What the text is worth with each decimal mark that it could have."""
    digits = plain_digits(text).strip()
    forms = {".": digits, ",": digits.translate(_SWAP_MARKS)}
    return {
        mark: float(re.sub("[, ']", "", form)) for mark, form in forms.items() if _WITH_POINT.fullmatch(form)
    }
