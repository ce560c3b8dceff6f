"""A destination as a config gives it, under `receivers`."""

# ruff: noqa: RUF012 (pydantic copies mutable defaults)

import hashlib
import socket
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field

from larzeh.errors import UsageError
from larzeh.network import sinks
from larzeh.network.alerts.destinations import Destination, Topic
from larzeh.network.messages.fields import is_text
from larzeh.network.plugin_options import Choice, make_plugin
from larzeh.picks import station_pattern
from larzeh.tables.schema import (
    LISTED,
    LOWER_CASE,
    File,
    Number,
    Place,
    Positive,
    Section,
    between,
    unknown,
)
from larzeh.tables.text import read_text

_NOT_THE_ADDRESS = ("secret", "timeout_s", "update_step", "sender")


def _label(text: str) -> str:
    text = " ".join(text.split())
    if not 0 < len(text) <= 100 or not is_text(text):
        raise ValueError("write a name of 1 to 100 printable characters")
    return text


Label = Annotated[str, AfterValidator(_label)]
_ONE_OR_MORE = BeforeValidator(lambda value: value if isinstance(value, list) else [value])


class DestinationConfig(Section):
    """Any other key is an option of the sink."""

    model_config = ConfigDict(extra="allow")

    type: Annotated[str, LOWER_CASE]
    name: Label | None = None
    exercises: bool | None = None
    send: Annotated[list[Annotated[Topic, LOWER_CASE]], LISTED, Field(min_length=1)] = ["alerts"]
    min_magnitude: Annotated[Number, between(-3, 10)] | None = None
    min_intensity: Annotated[Number, between(1, 12)] | None = None
    sites: Annotated[list[Label], _ONE_OR_MORE] = []
    within_km: Positive | None = None
    stations: Annotated[list[Annotated[str, AfterValidator(station_pattern)]], LISTED] = []
    max_per_s: Annotated[Number, between(0.01, 100)] = 2.0
    path: Place | None = None
    url_file: File | None = None
    secret_file: File | None = None

    def make(self, number: int, site_names: Collection[str], sender: str) -> list[Destination]:
        """One for each of the sink's targets. `number` counts the entries, and `sender` is for CAP."""
        if self.within_km and not self.sites:
            raise UsageError("within_km is measured from its sites; name them under sites")
        options = self._options()
        choice = Choice(self.type, options)
        sink = make_plugin("receiver type", sinks.ENTRY_POINT_GROUP, sinks.SINKS, choice, sender=sender)
        possible = {"alerts", "onsite"} if getattr(sink, "is_cap", False) else set(self.send)
        if refused := set(self.send) - (possible if hasattr(sink, "send_notice") else {"alerts"}):
            raise UsageError(f"this {self.type} destination cannot carry {min(refused)}; choose another type")
        sites = frozenset(_site_name(typed, site_names) for typed in self.sites)
        whole = Destination(
            self.name or f"{self.type}-{number}",
            sink,
            self.min_magnitude,
            self.type in sinks.LOCAL if self.exercises is None else self.exercises,
            self.min_intensity,
            sites,
            self.within_km,
            frozenset(self.send),
            tuple(self.stations or ["*"]),
            self.max_per_s,
            _key({**options, "type": self.type, "sites": sorted(sites), "stations": sorted(self.stations)}),
        )
        targets = sink.targets() if callable(getattr(sink, "targets", None)) else {}
        return [
            replace(whole, name=f"{whole.name}/{name}", sink=own, key=f"{whole.key}/{place}")
            for place, (name, own) in enumerate(targets.items())
        ] or [whole]

    def _options(self) -> dict[str, Any]:
        files = {"url": self.url_file, "secret": self.secret_file}
        options = {key: read_text(file).strip() for key, file in files.items() if file}
        return (self.model_extra or {}) | options | ({"path": self.path} if self.path else {})


def _site_name(typed: str, names: Collection[str]) -> str:
    matches = [name for name in names if name.casefold() == typed.casefold()]
    if not matches:
        raise UsageError(
            unknown("site", typed, names) if names else f"{typed} is not under the centre's sites"
        )
    return typed if typed in matches else matches[0]


def _key(options: dict[str, Any]) -> str:
    """A name would not do: two centres may each have their own webhook-1."""
    if isinstance(path := options.get("path"), Path):
        options["path"] = socket.gethostname(), str(path.resolve())
    address = [
        (key, str(value)) for key, value in options.items() if key not in _NOT_THE_ADDRESS and value != []
    ]
    return hashlib.sha256(repr(sorted(address)).encode()).hexdigest()[:16]
