"""The data that a replay plays, which it reads a window at a time."""

import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from larzeh.archive.inputs.selection import Selection, StationCode, station_code
from larzeh.archive.inputs.waveforms import Waveforms
from larzeh.errors import InputError
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.channels import identify
from larzeh.waveforms.stations import Stations
from larzeh.waveforms.summary import Summary

MAX_SAMPLES = 500_000_000
# A window of this many station-seconds is some ten million samples.
_WINDOW_STATION_S = 30_000
_SHORTEST_WINDOW_S, _LONGEST_WINDOW_S = 10.0, 600.0
_NAMED = 5


class Recording:
    """The waveforms of files, SDS trees or FDSN services whose stations are in the station file.

    Only headers are read at first. The summary is told of all that is left out. Thread-safe.
    """

    def __init__(
        self,
        inputs: Iterable[str | os.PathLike[str]],
        stations: Stations,
        summary: Summary,
        selection: Selection | None = None,
        outputs: Iterable[Path] = (),
    ) -> None:
        self._waveforms = waveforms = Waveforms(inputs, summary, selection, list(outputs))
        if waveforms.samples > MAX_SAMPLES:
            raise InputError(
                f"the inputs hold {waveforms.samples:,} samples, and a replay plays at most {MAX_SAMPLES:,};"
                " take less with --select, --start and --end, or use `larzeh catalogue`"
            )
        self._summary, self._lock = summary, threading.Lock()
        self._own_codes: dict[str, list[StationCode]] = {}
        for codes in waveforms.stations:
            if station := stations.at(code := ".".join(codes)):
                self._own_codes.setdefault(station.code, []).append(codes)
            else:
                summary.skip(code, stations.why_missing(code), problem=True)
        self.stations = stations.subset(self._own_codes)
        self.start_ns, self.end_ns = waveforms.start_ns, waveforms.end_ns - 1
        self._known = {codes for own in self._own_codes.values() for codes in own}
        self._first_packets: dict[tuple[str, ...], Packet] = {}
        if next(self.windows(_SHORTEST_WINDOW_S), None) is None:
            reasons = summary.problems or [f"{name}: {why}" for name, why in summary.skipped.items()]
            raise InputError(
                "; ".join(reasons[:_NAMED])
                or "the inputs hold no waveforms; name miniSEED files, or select more"
            )

    @property
    def window_s(self) -> float:
        """A length of window that is quick to read and small in memory."""
        return min(max(_WINDOW_STATION_S / len(self._known), _SHORTEST_WINDOW_S), _LONGEST_WINDOW_S)

    def windows(self, seconds: float) -> Iterator[list[Packet]]:
        """Give all the data in time order, cut at each multiple of `seconds`."""
        windows = self._waveforms.windows(seconds)
        while self._known:
            with self._lock:
                packets = next(windows, None)
            if packets is None:
                return
            if kept := list(filter(self._is_of_open_station, packets)):
                yield kept

    def read(self, code: str, start_ns: int, end_ns: int) -> list[Packet]:
        """Give a span of one station, named as the station file names it."""
        with self._lock:
            return self._waveforms.read(start_ns, end_ns, self._own_codes.get(code, []))

    def warn_of_missing_gains(self, components: Mapping[str, str] | None = None) -> None:
        """Tell the summary which of the stations that have been read cannot give a magnitude."""
        verticals, with_gain = set(), set()
        for packet in self._first_packets.values():
            if (identify(packet, components, self.stations) or (None, None))[1] == "Z":
                verticals.add(code := _code(packet))
                if self.stations.instrument_of(packet).gain:
                    with_gain.add(code)
        if verticals and not with_gain:
            self._summary.warn(
                "no station has a gain, so events get no magnitude, and small ones cannot be told from "
                "large; use StationXML with responses, or add gain and unit columns"
            )
        elif lacking := sorted(verticals - with_gain):
            names = ", ".join(lacking[:_NAMED])
            self._summary.warn(f"no gain, so no magnitude, from {len(lacking)} stations: {names}")

    def _is_of_open_station(self, packet: Packet) -> bool:
        if station_code(packet.network, packet.station) not in self._known:
            return False
        code = _code(packet)
        if not (self.stations.at(code, packet.start_ns) or self.stations.at(code, packet.last_ns)):
            self._summary.skip(code, self.stations.why_missing(code), problem=True)
            return False
        if (key := (code, packet.location, packet.channel)) not in self._first_packets:
            self._first_packets[key] = replace(packet, samples=packet.samples[:1].copy())
        return True


def _code(packet: Packet) -> str:
    return f"{packet.network.strip()}.{packet.station.strip()}"
