"""Tells which sensor a channel belongs to, and which way it points."""

import re
from collections.abc import Mapping
from itertools import takewhile

from larzeh.errors import UsageError
from larzeh.picks import Sensor
from larzeh.waveforms.blocks import Packet, PacketSpan
from larzeh.waveforms.instruments import Instrument
from larzeh.waveforms.stations import Stations

MIN_RATE_HZ, MAX_RATE_HZ = 5.0, 20_000.0
EARLIEST_NS, LATEST_NS = -5_364_662_400 * 10**9, 7_258_118_400 * 10**9
BROKEN_CLOCK = "has records dated outside 1800 to 2200; check its clock"
REMEDY = "name them with --components, as in Z=ch1,N=ch2,E=ch3"

# The rows of a block that each component may take. Horizontals need not point north and east.
ROWS = {"Z": (0,), "N": (1, 2), "E": (2, 1), "1": (1, 2), "2": (2, 1), "3": (1, 2)}
ROWS |= {"R": (1, 2), "T": (2, 1), "Y": (1, 2), "X": (2, 1)}

_WORDS = {"UD": "Z", "NS": "N", "EW": "E", "UP": "Z", "U": "Z", "V": "Z", "": "Z"}
_WORDS |= {"VERTICAL": "Z", "NORTH": "N", "EAST": "E"}
_KIK_NET = re.compile(r"(UD|NS|EW)(\d)")
# SEED's source codes for tilt, calibration, pressure, weather, rotation, mass position, strain and so on.
_OTHER_SOURCES = set("ABCDEFIJKMOQRSTUVW")
# SEISAN has seismometers with these second letters. SEED gives the first two no direction, so one that
# ends in Z, N or E is SEISAN's. The others can be either.
_SEISAN_SOURCES, _DOUBTFUL_SOURCES = set("BV"), {"A": "tilt", "S": "strain"}


def parse_components(text: str | Mapping[str, str] | None) -> dict[str, str]:
    """Channel codes by component, from text like "Z=ch1,N=ch2,E=ch3". One character matches a code's end."""
    if not text:
        return {}
    pairs = (
        [part.split("=") for part in text.split(",") if part.strip()]
        if isinstance(text, str)
        else text.items()
    )
    named = [[str(word).strip().upper() for word in pair] for pair in pairs]
    if not all(len(pair) == 2 and pair[0] in ("Z", "N", "E") and pair[1] for pair in named) or any(
        len(set(column)) < len(named) for column in zip(*named, strict=True)
    ):
        raise UsageError(f"components {text!r}: give Z, N and E a channel each, as in Z=ch1,N=ch2,E=ch3")
    return {pair[0]: pair[1] for pair in named}


def identify(
    packet: Packet | PacketSpan, components: Mapping[str, str] | None = None, stations: Stations | None = None
) -> tuple[Sensor, str] | None:
    """Give the sensor and the component, a key of ROWS, or None for a channel that is not picked.

    `components` comes first, then the orientation in `stations` or in the file's header, then the code.
    """
    parts = _split(packet.channel, parse_components(components), instrument(packet, stations).component)
    if parts is None or rate_objection(packet.rate_hz):
        return None
    location = packet.location.strip()
    sensor = Sensor(
        packet.network.strip(), packet.station.strip(), "" if location == "--" else location, parts[0]
    )
    return sensor, parts[1]


def instrument(packet: Packet | PacketSpan, stations: Stations | None) -> Instrument:
    return (packet.header or Instrument()) if stations is None else stations.instrument_of(packet)


def same_code(first: str, second: str) -> bool:
    return re.sub("[ -]", "", first).upper() == re.sub("[ -]", "", second).upper()


def remedy(stations: Stations | None) -> str:
    return REMEDY if stations is None else f"{REMEDY}, or give their dips in the station file"


def refusal(channel: str, stations: Stations | None) -> tuple[str, bool]:
    """Say why `identify` refuses a code, and whether the channel may be a seismometer's all the same."""
    code = channel.strip().upper()
    if not measures_something_else(code):
        return f"cannot tell which way it points; {remedy(stations)}", True
    if code[1] in _DOUBTFUL_SOURCES and code[2] in "ZNE":
        return f"its code means {_DOUBTFUL_SOURCES[code[1]]}; if these are a seismometer's, {REMEDY}", True
    return "not a seismometer's channel", False


def rate_objection(rate_hz: float) -> str | None:
    if MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        return None
    return f"sampled at {rate_hz:g} Hz, and picking takes {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} Hz"


def measures_something_else(channel: str) -> bool:
    code = channel.strip().upper()
    return (
        len(code) == 3 and code[1] in _OTHER_SOURCES and not (code[1] in _SEISAN_SOURCES and code[2] in "ZNE")
    )


def _split(channel: str, components: Mapping[str, str], oriented: str | None) -> tuple[str, str] | None:
    code = channel.strip().upper()
    for component, named in components.items():
        if code == named:
            codes = list(components.values())
            shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*codes, strict=False))
            return code[: len(list(shared))] if len(codes) > 1 else code[:-1], component
    if code.replace("-", "") in _WORDS:
        return "", _WORDS[code.replace("-", "")]
    if match := _KIK_NET.fullmatch(code):
        return match[2], _WORDS[match[1]]
    if measures_something_else(code):
        return None
    last = next(
        (component for component, named in components.items() if named == code[-1]), oriented or code[-1]
    )
    return (code[:-1], last) if last in ROWS else None
