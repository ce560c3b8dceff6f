"""The waveforms around events, read a window at a time and kept for the event's next change."""

import json
import struct
import threading
import time
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from larzeh.archive.inputs import fdsn, sds
from larzeh.archive.inputs.selection import Selection, parse_patterns
from larzeh.archive.inputs.waveforms import Waveforms
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.channels import ROWS, identify
from larzeh.waveforms.joining import joined
from larzeh.waveforms.reading import trimmed
from larzeh.waveforms.stations import Stations
from larzeh.waveforms.summary import Summary
from larzeh.web.live.decimation import MS

BEFORE_NS, AFTER_NS = 30 * NS, 150 * NS
"""A magnitude needs this much on each side of the traces that are shown."""
_SPARE_NS = 20 * NS
_KEPT_WINDOWS = 4
_SETTLED_NS = 600 * NS
"""A live archive may still get samples that are newer than this."""


class _Window(NamedTuple):
    start_ns: int
    end_ns: int
    packets: dict[str, list[Packet]]


class Archive:
    """SDS trees and services grow, and are asked afresh for each window. Files are indexed once."""

    def __init__(self, inputs: Sequence[str | Path], progress: bool = False) -> None:
        self.summary = Summary()
        self._services = [each for each in inputs if fdsn.is_service(each)]
        self._trees = [Path(each) for each in inputs if _is_tree(Path(each))]
        files = [each for each in inputs if each not in self._services and Path(each) not in self._trees]
        self._files = Waveforms(files, self.summary, progress=progress, flags=False, reads_ahead=False)
        self._kept: deque[_Window] = deque(maxlen=_KEPT_WINDOWS)
        self._lock = threading.Lock()

    def read(self, stations: Stations, codes: Sequence[str], start_ns: int, end_ns: int) -> list[Packet]:
        """The packets of these stations over a span, and as much around it as a magnitude needs."""
        start_ns, end_ns = start_ns - BEFORE_NS, end_ns + AFTER_NS
        window = next((w for w in list(self._kept) if w.start_ns <= start_ns and end_ns <= w.end_ns), None)
        if window is None:
            window = _Window(start_ns - _SPARE_NS, end_ns + _SPARE_NS, {})
            if window.end_ns < time.time_ns() - _SETTLED_NS:
                self._kept.append(window)
        if missing := [code for code in codes if code not in window.packets]:
            with self._lock:
                window.packets.update(self._load(stations, missing, window[:2]))
        return [packet for code in codes for packet in window.packets[code]]

    def _load(
        self, stations: Stations, codes: list[str], span_ns: tuple[int, int]
    ) -> dict[str, list[Packet]]:
        found: dict[str, list[Packet]] = {code: [] for code in codes}
        wanted = [each for each in self._files.stations if _code(stations, *each) in found]
        packets = self._files.read(*span_ns, wanted)
        packets += [packet for code in codes for packet in sds.read_window(self._trees, code, *span_ns)]
        if self._services:
            selection = Selection(parse_patterns(code.lstrip(".") for code in codes), *span_ns)
            packets += Waveforms(self._services, self.summary, selection, flags=False).read(*span_ns)
        for packet in joined(sorted(packets, key=lambda packet: packet.start_ns)):
            found.get(_code(stations, packet.network, packet.station), []).append(packet)
        return found


def _is_tree(path: Path) -> bool:
    return sds.selected_branches(path, Selection(end_ns=0)) is not None


def _code(stations: Stations, network: str, station: str) -> str:
    """The station's code as the station file spells it."""
    known = stations.at(f"{network}.{station}")
    return known.code if known else ""


def packed_traces(
    packets: list[Packet],
    span_ns: tuple[int, int],
    stations: Stations,
    components: Mapping[str, str],
    problems: list[str],
) -> bytes:
    """The length of a JSON header, the header, and then each trace's samples as float32, with up positive."""
    traces, samples = [], []
    rows: dict[object, dict[str, int]] = defaultdict(dict)
    identified = [
        (found, p) for p in trimmed(packets, *span_ns) if (found := identify(p, components, stations))
    ]
    # Seismometers come before accelerometers, and the faster sensor first.
    identified.sort(key=lambda each: (each[0][0].channel[1:] == "N", -each[1].rate_hz, each[0]))
    for (sensor, component), packet in identified:
        taken = rows[sensor]
        free = (row for row in ROWS[component] if row not in taken.values())
        row = taken.setdefault(component, next(free, ROWS[component][0]))
        values = np.ma.masked_invalid(packet.samples.astype(float))
        for run in np.ma.clump_unmasked(values):
            # Counts near full scale have more digits than a float32.
            centred = (values.data[run] - values.data[run].mean()) * stations.instrument_of(packet).sign
            samples.append(centred.astype("<f4").tobytes())
            traces.append(
                {"station": _code(stations, *sensor[:2]), "sensor": str(sensor), "row": row}
                | {"channel": f"{packet.location}.{packet.channel}".lstrip("."), "rate_hz": packet.rate_hz}
                | {"start_ms": packet.time_ns(run.start) / MS, "count": len(centred)}
            )
    header = json.dumps({"traces": traces, "problems": problems}).encode()
    header += b" " * (-len(header) % 4)
    return b"".join([struct.pack("<I", len(header)), header, *samples])
