"""What nodes and centres say to each other: small JSON objects with a version and a deterministic id."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from larzeh.errors import InputError
from larzeh.picks import Pick, Sensor
from larzeh.times import NS, iso

VERSION = 1
MAX_STATION_BYTES = 4096
MAX_BYTES = 1_000_000
MAX_TEXT = 500
MOTION_STEP_S = 0.1
# Leaves room to add any window to a time without overflowing 64 bits.
_MAX_INTEGER = 9 * 10**18
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class MessageError(InputError):
    """A message that is malformed, too large or of a newer version."""


def is_text(text: str) -> bool:
    """Whether a message may carry it: short, on one line, and fit for XML."""
    return len(text) <= MAX_TEXT and not _CONTROL.search(text)


def as_text(text: str) -> str:
    return _CONTROL.sub(" ", text[:MAX_TEXT])


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise MessageError(problem)


@dataclass(frozen=True, slots=True)
class Motion:
    """Vertical ground motion since a P pick. Each message replaces the shorter ones before it.

    The peaks are absent for a sensor without a gain; the shape of the wave needs none.
    """

    sensor: Sensor
    pick_id: str
    onset_ns: int
    window_s: float
    snr: float
    """Amplitude above 1 Hz after the onset, over that before it."""
    frequency_hz: float | None = None
    spike: bool = False
    clipped: bool = False
    displacements_m: tuple[float, ...] = ()
    """The peak so far, every MOTION_STEP_S, so that a centre can stop at the S wave."""
    noise_m: float | None = None
    highpass_hz: float | None = None
    velocity_m_s: float | None = None
    acceleration_m_s2: float | None = None
    rise_s: float = 0.0
    """How long a strong wave took to stand clear of the noise. The pick may be that much early."""

    def __post_init__(self) -> None:
        _require(0 < self.window_s <= 60, "window_s must be above 0 and at most 60")
        _require(min((self.snr, self.rise_s, *self.displacements_m)) >= 0, "amplitudes cannot be negative")


@dataclass(frozen=True, slots=True)
class Heartbeat:
    """A station is heard up to `heard_ns`, and has announced its picks from `since_ns` to `settled_ns`."""

    network: str
    station: str
    heard_ns: int
    since_ns: int
    settled_ns: int
    gaps: int = 0
    spooled: int = 0


@dataclass(frozen=True, slots=True)
class OnsiteWarning:
    """One station's P wave alone was large enough to expect strong shaking there."""

    sensor: Sensor
    onset_ns: int
    issued_ns: int
    displacement_m: float


@dataclass(frozen=True, slots=True)
class Event:
    """One solution of an earthquake. `revision` counts from 1."""

    id: str
    revision: int
    updated_ns: int
    time_ns: int
    latitude: float
    longitude: float
    depth_km: float
    magnitude: float | None
    stations: int
    uncertainty_km: float
    rms_s: float
    gap_deg: float
    status: Literal["active", "withdrawn"] = "active"

    def __post_init__(self) -> None:
        _require(abs(self.latitude) <= 90 and abs(self.longitude) <= 180, "no such place")

    def to_dict(self) -> dict[str, Any]:
        return readable(self)


@dataclass(frozen=True, slots=True)
class Forecast:
    """What a named site should expect. `seconds` to the S wave is negative once it has passed."""

    name: str
    latitude: float
    longitude: float
    distance_km: float
    s_arrival_ns: int
    seconds: float
    intensity: float | None


@dataclass(frozen=True, slots=True)
class Alert:
    """One version of the warning for the event `id`. `version` counts from 1."""

    id: str
    version: int
    kind: Literal["alert", "update", "cancel"]
    issued_ns: int
    time_ns: int
    latitude: float
    longitude: float
    depth_km: float
    magnitude: float | None
    stations: int
    uncertainty_km: float
    exercise: bool
    centre: str = "larzeh"
    reason: str = ""
    sites: tuple[Forecast, ...] = ()
    previous_issued_ns: int | None = None
    """When the version before this one was issued, which CAP needs to refer to it."""

    def __post_init__(self) -> None:
        _require(abs(self.latitude) <= 90 and abs(self.longitude) <= 180, "no such place")

    def to_dict(self) -> dict[str, Any]:
        """The form that receivers get."""
        return {"format_version": VERSION, **readable(self)}


@dataclass(frozen=True, slots=True)
class Action:
    """What an operator did: `target` is a station (NET.STA), or an event's id for a cancel."""

    kind: Literal["mute", "unmute", "cancel"]
    target: str
    time_ns: int
    operator: str
    reason: str = ""


StationMessage = Pick | Motion | Heartbeat | OnsiteWarning
Message = StationMessage | Event | Alert | Action

_TYPES: dict[str, type] = {
    "pick": Pick,
    "motion": Motion,
    "heartbeat": Heartbeat,
    "onsite": OnsiteWarning,
    "event": Event,
    "alert": Alert,
    "action": Action,
}
_NAMES = {kind: name for name, kind in _TYPES.items()}


def type_of(message: Message) -> str:
    return _NAMES[type(message)]


def station_of(message: StationMessage) -> str:
    """NET.STA of the station that a message speaks for."""
    source = message if isinstance(message, Heartbeat) else message.sensor
    return f"{source.network}.{source.station}"


def time_of(message: Message) -> int:
    """The latest data time that a message speaks of."""
    match message:
        case Heartbeat():
            return message.heard_ns
        case Motion():
            return message.onset_ns + round(message.window_s * NS)
        case OnsiteWarning() | Alert():
            return message.issued_ns
        case Event():
            return message.updated_ns
    return message.time_ns


def message_id(message: Message) -> str:
    """The same for the same news, whoever sends it and however often."""
    parts: tuple[object, ...]
    match message:
        case Pick():
            parts = message.id, message.status
        case Motion():
            parts = message.pick_id, message.sensor, round(message.window_s * 1000)
        case Heartbeat():
            parts = station_of(message), message.heard_ns
        case OnsiteWarning():
            parts = message.sensor, message.onset_ns
        case Event():
            parts = message.id, message.revision
        case Alert():
            parts = message.centre, message.id, message.version
        case Action():
            parts = message.kind, message.target, message.time_ns
    return ":".join(map(str, (type_of(message), *parts)))


def readable(record: Any) -> dict[str, Any]:
    """A dataclass as plain values for people: `time_ns` becomes `time`, in ISO 8601."""
    plain: dict[str, Any] = {}
    for name, value in _plain(record).items():
        if name.endswith("_ns"):
            plain[name[:-3]] = None if value is None else iso(value)
        elif isinstance(value, Sensor):
            plain[name] = str(value)
        elif isinstance(value, tuple):
            plain[name] = [readable(item) if is_dataclass(item) else item for item in value]
        else:
            plain[name] = value
    return plain


def encode(message: Message) -> bytes:
    body = {name: value for name, value in _plain(message).items() if value is not None}
    return _ENCODER.encode({"v": VERSION, "type": type_of(message), **body}).encode()


def decode(data: bytes) -> Message:
    """The message in `data`. Anything wrong with it raises MessageError; unknown keys are ignored."""
    _require(len(data) <= MAX_BYTES, f"a message of {len(data)} bytes is over the limit of {MAX_BYTES}")
    try:
        body = json.loads(data.decode())
    except (ValueError, RecursionError) as error:
        raise MessageError("a message is not JSON in UTF-8") from error
    _require(isinstance(body, dict) and type(body.get("v")) is int, "a message has no version")
    _require(body["v"] == VERSION, f"message version {body['v']} is not {VERSION}; upgrade Larzeh")
    name = body.get("type")
    _require(isinstance(name, str) and name in _TYPES, "a message is of an unknown type")
    _require(name == "alert" or len(data) <= MAX_STATION_BYTES, f"a {name} is over {MAX_STATION_BYTES} bytes")
    message = _reader(_TYPES[name])(body)
    if isinstance(message, Pick):
        _require(0 <= (message.probability or 0) <= 1, "probability must be from 0 to 1")
    return message


def _plain(record: Any) -> dict[str, Any]:
    if not is_dataclass(record):
        return record.item()  # A NumPy scalar.
    return {name: getattr(record, name) for name in record.__dataclass_fields__}


_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, default=_plain)
_SCALARS: dict[type, Callable[[Any], bool]] = {
    bool: lambda value: type(value) is bool,
    int: lambda value: type(value) is int and abs(value) <= _MAX_INTEGER,
    float: lambda value: type(value) in (int, float) and abs(value) < 1e30 and math.isfinite(value),
    str: lambda value: type(value) is str and is_text(value),
}


@cache
def _reader(hint: Any) -> Callable[[Any], Any]:
    """A function that checks a JSON value against a type and converts it."""
    origin, arguments = get_origin(hint), get_args(hint)
    if hint in _SCALARS:
        return _checked(_SCALARS[hint], f"a valid {hint.__name__}", hint)
    if origin is Literal:
        return _checked(lambda value: value in arguments, f"one of {', '.join(arguments)}", str)
    if origin in (Union, UnionType):
        present = _reader(arguments[0])
        return lambda value: None if value is None else present(value)
    if origin is tuple:
        item = _reader(arguments[0])
        return _checked(lambda value: type(value) is list, "a list", lambda value: tuple(map(item, value)))
    if hint is Sensor:
        code = _reader(str)
        return _checked(
            lambda value: type(value) is list and len(value) == 4,
            "four codes",
            lambda value: Sensor(*map(code, value)),
        )
    return _record_reader(hint)


def _checked(
    valid: Callable[[Any], bool], wanted: str, convert: Callable[[Any], Any]
) -> Callable[[Any], Any]:
    def read(value: Any) -> Any:
        if not valid(value):
            raise MessageError(f"must be {wanted}")
        return convert(value)

    return read


def _record_reader(kind: type) -> Callable[[Any], Any]:
    hints = get_type_hints(kind)
    readers = {field.name: _reader(hints[field.name]) for field in fields(kind)}
    required = {field.name for field in fields(kind) if field.default is MISSING}
    nullable = {name for name in required if NoneType in get_args(hints[name])}

    def read(body: Any) -> Any:
        _require(type(body) is dict, "must be an object")
        values = dict.fromkeys(nullable)
        for name, reader in readers.items():
            if name in body:
                try:
                    values[name] = reader(body[name])
                except MessageError as error:
                    raise MessageError(f"{name}: {error}") from None
            elif name in required and name not in nullable:
                raise MessageError(f"{name} is missing")
        return kind(**values)

    return read
