"""Latitudes and longitudes as they are typed: signed, with a hemisphere, or with minutes and seconds."""

import math
import re

from larzeh.tables.rows import Row
from larzeh.tables.text import plain_digits, shown

MAX_SITE_TERM = 3.0

_SIDES = {"latitude": "NS", "longitude": "EW"}
_NUMBER = r"\d{1,3}(?:[.,]\d*)?"
_ANGLE = re.compile(rf"([+-]? ?{_NUMBER})(?:[ :-]+({_NUMBER})(?:[ :-]+({_NUMBER}))?)? *")
# NFKC has made º an o, and ″ two primes.
_MARKS = re.compile(r"DEG|[°˚O'′\"”`´]")


def read_place(row: Row) -> tuple[float, float]:
    """The latitude, and the longitude from -180 to 180, of a row of a table with the columns PLACE."""
    latitude = row.within("latitude", _degrees(row, "latitude"), -90, 90)
    longitude = row.within("longitude", _degrees(row, "longitude"), -180, 360)
    return latitude, longitude - 360 if longitude > 180 else longitude


def read_site_term(row: Row) -> float:
    """How much harder than average ground a place shakes, in units of intensity."""
    return row.number("site_term", -MAX_SITE_TERM, MAX_SITE_TERM) if row.has("site_term") else 0.0


def _degrees(row: Row, column: str) -> float:
    cell = plain_digits(row.text(column).replace("˚", "°")).upper()
    letters = re.findall("[NSEW]", _MARKS.sub(" ", cell))
    angle = _ANGLE.fullmatch(re.sub("[NSEW]", " ", _MARKS.sub(" ", cell), count=1).strip())
    if angle is None or (re.search(r"\dE[+-]?\d+$", cell) and "." in cell.partition("E")[0]):
        angle, letters = None, []
    header_sign = row.table.scales[column]
    if angle and (letters or angle[2]):
        parts = [float(part.replace(",", ".").replace(" ", "")) for part in angle.groups() if part]
    else:
        parts = [row.number(column) * header_sign]
    parts += [row.number(name, 0, 60) for name in (f"{column}_minutes", f"{column}_seconds") if row.has(name)]
    if any(part % 1 for part in parts[:-1]) or any(part > 60 for part in parts[1:]) or len(parts) > 3:
        raise row.error(f"{column} {shown(cell)} is not degrees, minutes and seconds; write it like -35.7")
    size = sum(abs(part) / 60**order for order, part in enumerate(parts))
    sign = math.copysign(1, parts[0])
    north, south = tuple(_SIDES[column])
    side = "".join(letters) or row.text(f"{column}_side")[:1].upper() or (south if header_sign < 0 else "")
    if side not in ("", north, south):
        raise row.error(f"{column} {shown(cell)} is marked {side}; it takes {north} or {south}")
    if sign < 0 and (side == south or letters):
        raise row.error(f"{column} {shown(cell)} has both a minus sign and {side}; keep one")
    return -size if side == south else sign * size
