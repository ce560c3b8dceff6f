"""What nodes and centres send to each other, as small JSON objects with a version and a deterministic id.

A message is a plain dataclass. A new field needs only a default, and a new type one entry in `_KINDS`.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple

from pydantic_core import SchemaValidator, to_json

from larzeh.network.messages.alert import Alert, Forecast
from larzeh.network.messages.event import Action, Event
from larzeh.network.messages.fields import MAX_TEXT, VERSION, MessageError, as_text, plain_values, require
from larzeh.network.messages.station import (
    Heartbeat,
    Motion,
    OnsiteWarning,
    Shaking,
    StationMessage,
    station_of,
)
from larzeh.picks import Pick, Sensor
from larzeh.times import NS

__all__ = ["Action", "Alert", "Event", "Forecast", "Heartbeat", "MessageError", "Motion", "OnsiteWarning"]
__all__ += ["Pick", "Sensor", "Shaking", "decode", "encode", "message_id"]

MAX_STATION_BYTES = 4096
MAX_BYTES = 1_000_000

Message = StationMessage | Event | Alert | Action


class UnknownTypeError(MessageError):
    """A message of a type that a later release has added."""


class _Kind(NamedTuple):
    name: str
    time_ns: Callable[[Any], int]
    """The latest data time that a message speaks of."""
    identity: Callable[[Any], tuple[object, ...]]
    """What makes two messages the same news."""


_KINDS: dict[type, _Kind] = {
    Pick: _Kind("pick", attrgetter("time_ns"), attrgetter("id", "status")),
    Motion: _Kind(
        "motion",
        lambda motion: motion.onset_ns + round(motion.window_s * NS),
        lambda motion: (motion.pick_id, motion.sensor, round(motion.window_s * 1000)),
    ),
    Shaking: _Kind(
        "shaking",
        attrgetter("time_ns"),
        lambda shaking: (shaking.sensor, shaking.start_ns, round(shaking.coverage * 1000)),
    ),
    Heartbeat: _Kind("heartbeat", attrgetter("heard_ns"), lambda beat: (station_of(beat), beat.heard_ns)),
    OnsiteWarning: _Kind("onsite", attrgetter("issued_ns"), attrgetter("sensor", "onset_ns")),
    Event: _Kind("event", attrgetter("updated_ns"), attrgetter("id", "revision")),
    Alert: _Kind("alert", attrgetter("issued_ns"), attrgetter("centre", "id", "version")),
    Action: _Kind("action", attrgetter("time_ns"), attrgetter("kind", "target", "time_ns")),
}
_TYPES = {kind.name: message_type for message_type, kind in _KINDS.items()}
_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, default=plain_values)
_LIMITS: dict[str, dict[str, Any]] = {
    # This leaves room to add any window to a time without overflowing 64 bits.
    "int": {"ge": -9 * 10**18, "le": 9 * 10**18},
    "float": {"gt": -1e30, "lt": 1e30, "allow_inf_nan": False},
    "str": {"max_length": MAX_TEXT, "pattern": r"^[^\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]*$"},
}


def type_of(message: Message) -> str:
    return _KINDS[type(message)].name


def time_of(message: Message) -> int:
    """The latest data time that a message speaks of."""
    return _KINDS[type(message)].time_ns(message)


def message_id(message: Message) -> str:
    """The same for the same news, whoever sends it and however often."""
    kind = _KINDS[type(message)]
    return ":".join(map(str, (kind.name, *kind.identity(message))))


def encode(message: Message) -> bytes:
    body: dict[str, Any] = {"v": VERSION, "type": type_of(message)}
    for name in message.__dataclass_fields__:
        if (value := getattr(message, name)) is not None:
            body[name] = value
    # pydantic's encoder is several times as fast, but would let through what is no plain JSON.
    try:
        data = to_json(body, fallback=plain_values)
    except ValueError:
        data = b""
    is_plain = data and data.isascii() and data.find(b"NaN") < 0 and data.find(b"Infinity") < 0
    return data if is_plain else _ENCODER.encode(body).encode()


@dataclass(slots=True)
class _Header:
    v: int
    type: str = ""


def decode(data: bytes) -> Message:
    """The message in `data`. Anything wrong with it raises MessageError; unknown keys are ignored."""
    require(len(data) <= MAX_BYTES, f"a message of {len(data)} bytes is over the limit of {MAX_BYTES}")
    header = read_json(_Header, data)
    require(header.v == VERSION, f"message version {header.v} is not {VERSION}; upgrade Larzeh")
    if header.type not in _TYPES:
        raise UnknownTypeError(f"a message is of the unknown type {header.type[:40]!r}; upgrade Larzeh")
    if header.type != "alert" and len(data) > MAX_STATION_BYTES:
        raise MessageError(f"a {header.type} is over {MAX_STATION_BYTES} bytes")
    message = read_json(_TYPES[header.type], data)
    if isinstance(message, Pick):
        require(0 <= (message.probability or 0) <= 1, "probability must be from 0 to 1")
    return message


def read_json(kind: type, data: bytes) -> Any:
    """Read a JSON object as a dataclass, with exact types and the limits that hold for every message."""
    try:
        return _validator(kind).validate_json(data, strict=True)
    except ValueError as error:
        if not hasattr(error, "errors"):
            raise
        first = error.errors(include_input=False)[0]
        problem = "must be printable text" if first["type"] == "string_pattern_mismatch" else first["msg"]
        raise MessageError(as_text(f"{'.'.join(map(str, first['loc'])) or 'a message'}: {problem}")) from None


@cache
def _validator(kind: type) -> Any:
    # A run that only encodes, or only picks, never pays for importing pydantic.
    from pydantic import TypeAdapter

    return SchemaValidator(_with_limits(TypeAdapter(kind).core_schema))


def _with_limits(schema: Any) -> Any:
    """Bound every number and text of a pydantic core schema, and let a field that may be null be absent."""
    if isinstance(schema, list):
        return list(map(_with_limits, schema))
    if not isinstance(schema, dict):
        return schema
    schema = {key: _with_limits(value) for key, value in schema.items()}
    if schema.get("type") == "dataclass-field" and schema["schema"]["type"] == "nullable":
        schema["schema"] = {"type": "default", "schema": schema["schema"], "default": None}
    return _LIMITS.get(str(schema.get("type")), {}) | schema
