"""Stations and their channels, looked up by code and time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import TypeVar

from larzeh.waveforms.blocks import Packet, PacketSpan
from larzeh.waveforms.instruments import (
    ALWAYS_NS,
    Gain,
    Instrument,
    Orientation,
    nearest_component,
    quantity_of_channel,
)

_Fact = TypeVar("_Fact", Gain, Orientation)

STAND_IN_NETWORK = "IR"
"""The ISC gives this, for its International Registry, to stations whose network it does not know."""


@dataclass(frozen=True, slots=True)
class SensorPosition:
    """Where a sensor itself stands. `location` and `channel` may be patterns."""

    latitude: float
    longitude: float
    elevation_m: float
    location: str = "*"
    channel: str = "*"
    start_ns: int = -ALWAYS_NS
    end_ns: int = ALWAYS_NS


@dataclass(frozen=True, slots=True)
class Station:
    """One epoch of a station. `code` is NET.STA; with no network, it stands for that station in any."""

    code: str
    latitude: float
    longitude: float
    elevation_m: float = 0.0
    name: str = ""
    gains: tuple[Gain, ...] = ()
    start_ns: int = -ALWAYS_NS
    end_ns: int = ALWAYS_NS
    orientations: tuple[Orientation, ...] = ()
    site_term: float = 0.0
    """How much harder than the forecast its ground shakes, in units of intensity."""
    positions: tuple[SensorPosition, ...] = ()
    """Empty if every sensor stands at the station's own place."""
    magnitude_term: float | None = None
    """What is added to its ML. With none, a catalogue run learns it."""


class Stations:
    """Iterating gives each station's latest epoch.

    Codes match in either case. One with no network, such as `.ABC` or `.N.ABCD`, matches if only one station
    can be meant. So does a label that holds the network, such as `.NC_ABC`, and the ISC's `IR.ABC`.
    """

    def __init__(self, epochs: Iterable[Station]) -> None:
        self._epochs: dict[str, list[Station]] = {}
        for epoch in sorted(epochs, key=lambda epoch: (epoch.code, -epoch.start_ns)):
            self._epochs.setdefault(epoch.code.upper(), []).append(epoch)
        self._namesakes: dict[str, list[str]] = defaultdict(list)
        self._labelled: dict[str, list[str]] = defaultdict(list)
        for code in self._epochs:
            self._namesakes[code.partition(".")[2]].append(code)
            for joint in (".", "_", "-", ""):
                self._labelled[code.replace(".", joint, 1)].append(code)

    def __len__(self) -> int:
        return len(self._epochs)

    def __iter__(self) -> Iterator[Station]:
        return (epochs[0] for epochs in self._epochs.values())

    def __contains__(self, code: str) -> bool:
        return bool(self._of(code))

    def epochs(self) -> list[Station]:
        """Every epoch of every station."""
        return [epoch for epochs in self._epochs.values() for epoch in epochs]

    def subset(self, codes: Iterable[str]) -> Stations:
        found = {epochs[0].code: epochs for code in codes if (epochs := self._of(code))}
        return Stations(epoch for epochs in found.values() for epoch in epochs)

    def at(self, code: str, time_ns: int | None = None) -> Station | None:
        """The station NET.STA as it was at that time, or at its latest. None if it was not open."""
        for epoch in self._of(code):
            if time_ns is None or epoch.start_ns <= time_ns < epoch.end_ns:
                return epoch
        return None

    def sensor_at(
        self, code: str, time_ns: int | None = None, location: str = "", channel: str = ""
    ) -> Station | None:
        """As `at`, with the place of one of its sensors, which may be down a borehole.

        Codes that name no listed sensor stand for the likeliest to be picked: the first seismometer.
        """
        station = self.at(code, time_ns)
        positions = [
            each
            for epoch in self._of(code)
            for each in epoch.positions
            if time_ns is None or each.start_ns <= time_ns < each.end_ns
        ]
        if station is None or all(_place(each) == _place(station) for each in positions):
            return station

        def likeness(each: SensorPosition) -> tuple[int, ...]:
            quantity = quantity_of_channel(each.channel)
            named = fnmatchcase(channel.upper(), each.channel) * len(each.channel)
            is_there = fnmatchcase(plain_location(location), each.location) and bool(location or channel)
            is_open = each.end_ns >= station.end_ns
            return named, is_there, is_open, quantity == "velocity", bool(quantity)

        own = max(positions, key=likeness)
        return replace(station, latitude=own.latitude, longitude=own.longitude, elevation_m=own.elevation_m)

    def why_missing(self, code: str) -> str:
        """Why `at` gave None, with the remedy."""
        if code in self:
            return "was not open at the data's time; check its dates in the station file"
        if meant := self.meant(code):
            return f"has no network code, and could be {' or '.join(meant)}; list only the one meant"
        namesakes = self.meant(code[code.find(".") :])
        return "is not in the station file; add it" + (f" (it has {namesakes[0]})" if namesakes else "")

    def gain(self, code: str, location: str, channel: str, time_ns: int) -> Gain | None:
        gains = (gain for epoch in self._of(code) for gain in epoch.gains)
        return _most_exact(_in_force(gains, location, time_ns), channel)

    def instrument(
        self, code: str, location: str, channel: str, time_ns: int, header: Instrument | None = None
    ) -> Instrument:
        """What is known of a channel. What its file's `header` says fills in for what the stations lack."""
        header = header or Instrument()
        gain = self.gain(code, location, channel, time_ns)
        if gain is None or header.removed == "response":
            gain = header.gain
        elif header.removed:
            gain = replace(gain, counts_per_unit=1.0, sign=1)
        listed = (each for epoch in self._of(code) for each in epoch.orientations)
        orientations = _in_force(listed, location, time_ns)
        own = _most_exact(orientations, channel)
        if own is None or own.dip_deg is None:
            return header._replace(gain=gain)
        return Instrument(own.dip_deg, own.azimuth_deg, gain, _component(channel.upper(), orientations))

    def instrument_of(self, packet: Packet | PacketSpan) -> Instrument:
        code = f"{packet.network.strip()}.{packet.station.strip()}"
        return self.instrument(code, packet.location, packet.channel.strip(), packet.start_ns, packet.header)

    def meant(self, code: str) -> list[str]:
        """The listed codes that a code can stand for."""
        code = code.upper()
        network, _, station = code.partition(".")
        spellings = [code]
        if network:
            spellings += [f".{station}", station, f".{code}", f".{network}_{station}", f".{network}{station}"]
        if listed := next((each for each in spellings if each in self._epochs), None):
            return [listed]
        if network not in ("", STAND_IN_NETWORK):
            return []
        return self._namesakes.get(station) or self._labelled.get(station, [])

    def _of(self, code: str) -> list[Station]:
        if epochs := self._epochs.get(code):
            return epochs
        meant = self.meant(code)
        return self._epochs[meant[0]] if len(meant) == 1 else []


def plain_location(code: str) -> str:
    code = code.strip(" -").upper()
    return code.zfill(2) if code.isdigit() else code  # A spreadsheet turns 00 into 0.


def sensor_elevation_m(elevation_m: float, depth_m: float, ground_m: float) -> float:
    """The standards give a channel the sensor's own elevation, but many files repeat the ground's, or put 0.

    On the sea floor, the depth is often the water's.
    """
    is_ground = abs(elevation_m - ground_m) < depth_m / 2 and elevation_m + depth_m != 0
    return ground_m - depth_m if is_ground or not elevation_m else elevation_m


def _place(of: SensorPosition | Station) -> tuple[float, float, float]:
    return of.latitude, of.longitude, of.elevation_m


def _in_force(facts: Iterable[_Fact], location: str, time_ns: int) -> list[_Fact]:
    location = plain_location(location)
    return [f for f in facts if f.start_ns <= time_ns < f.end_ns and fnmatchcase(location, f.location)]


def _most_exact(facts: Iterable[_Fact], channel: str) -> _Fact | None:
    return min(
        (fact for fact in facts if fnmatchcase(channel.upper(), fact.channel)),
        key=lambda fact: (-len(fact.channel.strip("*?")), fact.location == "*", -fact.start_ns),
        default=None,
    )


def _component(channel: str, orientations: list[Orientation]) -> str | None:
    """Unknown angles are often written as 0, so a direction that the sensor's channels share is no guide."""
    codes = {each.channel.rstrip("*") for each in orientations} | {channel}
    directions = {}
    for code in codes:
        if code[:-1] == channel[:-1] and (own := _most_exact(orientations, code)):
            directions[code] = nearest_component(code, own.dip_deg, own.azimuth_deg) or code[-1:]
    taken, component = list(directions.values()), directions[channel]
    is_settled = component in ("Z", "N", "E") and taken.count(component) == 1
    has_vertical = len(taken) < 3 or taken.count("Z") == 1
    return component if is_settled and has_vertical and component != channel[-1:] else None
