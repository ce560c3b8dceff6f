"""Units that a header or a cell names, converted to the one that ends the column's proper name."""

import re

KM_PER_DEGREE = 111.195

_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_METRES |= {"ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "mi": 1609.344, "mile": 1609.344}
_SMALL_METRES = {"cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6, "nm": 1e-9}
_LENGTH = "|".join(_METRES)
_HEIGHT = re.compile(
    rf"(?:in)?(?:(?P<length>{_LENGTH})s?)?(?:am?sl|msl|abovesealevel|(?P<below>bm?sl|belowsealevel))?"
)
_SPEED = re.compile(rf"(?:in)?(?P<length>{_LENGTH}|[cmuμn]m)s?(?:per|p)?(?:s|sec|second)1?")
_DEGREES = re.compile(r"(?:in)?(?:dd|(?:dec|decimal)?(?:deg|degs|degree|degrees)?|dms|dm)(?:wgs84|wgs1984)?")
_HEMISPHERES = {
    "latitude": {"n": 1.0, "north": 1.0, "s": -1.0, "south": -1.0},
    "longitude": {"e": 1.0, "east": 1.0, "w": -1.0, "west": -1.0},
}
_SUFFIX = re.compile(r"_(km_s|m_s|km|m)$")


def scale_of(unit: str, column: str) -> float | None:
    """What turns numbers in `unit`, given as bare lower-case letters, into the column's own unit.

    It is None if the unit is unknown, or is one that the column cannot have.
    """
    suffix = _SUFFIX.search(column)
    if suffix is None:
        for side, sign in _HEMISPHERES.get(column, {}).items():
            if unit.endswith(side) and _DEGREES.fullmatch(unit.removesuffix(side)):
                return 1.0 if _DEGREES.fullmatch(unit) else sign
        return 1.0 if _DEGREES.fullmatch(unit) or unit in ("utc", "gmt", "iso") else None
    if suffix[1].endswith("_s"):
        speed = _SPEED.fullmatch(unit)
        return (_METRES | _SMALL_METRES)[speed["length"]] / _METRES[suffix[1][:-2]] if speed else None
    own_m = _METRES[suffix[1]]
    if "distance" in column and unit in ("deg", "degree", "degrees"):
        return KM_PER_DEGREE * 1e3 / own_m
    if height := _HEIGHT.fullmatch(unit):
        is_reversed = height["below"] and "depth" not in column
        return _METRES.get(height["length"], own_m) / own_m * (-1 if is_reversed else 1)
    return None
