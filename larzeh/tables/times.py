"""Dates and times as they are typed, to nanoseconds since 1970."""

import re
from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from functools import lru_cache, partial

from dateutil import parser

from larzeh.errors import InputError
from larzeh.tables.text import plain_digits, shown
from larzeh.times import NS, from_datetime

_DAY_OF_YEAR = re.compile(r"^((?:19|20)\d\d)[-.,](\d{3})(?!\d)")
# Ten digits that could also be a date and an hour are left out. As seconds, they lie after 2032.
_SINCE_1970 = re.compile(r"(?!(?:19[7-9]|20\d)\d[01]\d[0-3]\d[0-2]\d$)\d{9,10}(?:[.,]\d+)?")
_BARE_NUMBER = re.compile(r"(?!(?:19|20)(?:\d{6}|\d{10}|\d{12})$)[+-]?\d+(?:[.,]\d*)?")
_PAST_THE_HOUR = re.compile(
    r"(?:(?<=\d:)|(?<=\d[T _]\d\d)|(?<=^\d{10}))([0-5]\d)(:?)((?:[0-5]\d|60)(?:[.,]\d+)?)(?!\d)"
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d{4}")


def parse_time(text: str, day_first: bool | None = None) -> int:
    """Nanoseconds of a moment, which is UTC if it names no zone. `day_first` settles 01/02/2024."""
    spelled, minutes, seconds = plain_digits(text[:200]).upper().strip(), "0", "0"
    if _SINCE_1970.fullmatch(spelled):
        spelled, seconds = "1970-01-01", spelled
    elif past := _PAST_THE_HOUR.search(spelled):
        # dateutil is slow, drops nanoseconds and refuses 60.00 seconds, so it is asked once for each hour.
        minutes, colon, seconds = past.groups()
        spelled = f"{spelled[: past.start()]}00{colon}00{spelled[past.end() :]}"
    past_ns = round((60 * int(minutes) + Decimal(seconds.replace(",", "."))) * NS)
    try:
        return _moment_ns(spelled, day_first) + past_ns
    except (InputError, ValueError, ArithmeticError) as error:
        cause = error if isinstance(error, InputError) else "is not a date and time"
        raise InputError(f"{shown(text)} {cause}; write it like 2019-12-24T19:03:53.25Z") from error


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """Whether dates such as 01/02/2024 put the day first, if some of them show it and none disagree."""
    pairs = ((int(date[1]), int(date[2])) for cell in cells if (date := _DAY_AND_MONTH.match(cell.strip())))
    orders = {first > 12 for first, second in pairs if max(first, second) > 12}
    return orders.pop() if len(orders) == 1 else None


@lru_cache(maxsize=4096)
def _moment_ns(spelled: str, day_first: bool | None) -> int:
    spelled = _DAY_OF_YEAR.sub(lambda day: str(parser.isoparse(day[1] + day[2]).date()), spelled)
    if _BARE_NUMBER.fullmatch(spelled):
        raise InputError("is a bare number, which could count seconds or a spreadsheet's days")
    if re.search(r"[\sT:]\d+\.\d+(?![\d.])|:\d+,\d", spelled):
        raise InputError("has decimals but no seconds, like a time that a spreadsheet has cut short")
    # dateutil takes UTC+3 for three hours behind, as POSIX does.
    spelled = re.sub(r"UTC|GMT|Z$|[_,]", " ", spelled)
    if spelled[:4].isdigit() or (day_first is None and re.match(r"\d+\.", spelled)):
        day_first = not spelled[:4].isdigit()  # Only the year or the day comes before a dot.
    # What the text leaves open, dateutil fills in. So it must read the same under opposite assumptions.
    read = partial(parser.parse, spelled, tzinfos=_offset_s)
    one = read(default=datetime(1, 1, 1), dayfirst=day_first is True)
    other = read(default=datetime(2, 3, 3), dayfirst=day_first is not False)
    if one.year != other.year or f"{one.year:04}" not in spelled:
        raise InputError("has no year in four digits")
    if one != other:
        raise InputError("leaves the day open: either the day or the month could come first, or it has none")
    return from_datetime(one)


def _offset_s(zone: str | None, offset_s: int | None) -> int:
    if zone not in (None, "UTC"):
        raise InputError(f"names the zone {zone}, not its offset")
    return offset_s or 0
