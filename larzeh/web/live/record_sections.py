"""Record sections. A node with no archive holds only minutes, so each event's are fetched and kept."""

import asyncio
from collections.abc import Sequence
from typing import Any

import numpy as np

from larzeh.errors import LarzehError
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.event import Arrival, Event
from larzeh.network.messages.station import station_of
from larzeh.seismology.travel_times import TravelTimes
from larzeh.times import NS
from larzeh.web.host.rpc import CentreLink
from larzeh.web.live.decimation import channel_traces

MAX_TRACES = 16
BEFORE_S = 3
CODA_S = 15
LONGEST_S = 90
KEEP_AT_S = (LONGEST_S + 10, 300)
KEPT_SECTIONS = 100
LONGEST_PERIOD_S = 1.0
"""Slower waves are taken out, since a main shock's surface waves would hide its aftershocks."""
_BETWEEN_STATIONS_S = 0.04
"""Asked for all at once, the traces would keep a node and a centre from an aftershock's picks."""


class Sections:
    def __init__(self, link: CentreLink, travel: TravelTimes) -> None:
        self._link, self._travel = link, travel
        self._kept: dict[str, list[dict[str, Any]]] = {}
        self._tried: dict[str, None] = {}

    def is_due(self, event: Event, now_ns: int) -> bool:
        return event.id not in self._tried and KEEP_AT_S[0] <= (now_ns - event.time_ns) / NS <= KEEP_AT_S[1]

    async def of(self, event: Event | Alert, arrivals: Sequence[Arrival], now_ns: int) -> dict[str, Any]:
        distances_km = {station_of(arrival.pick): arrival.distance_km for arrival in arrivals}
        curve_km = np.linspace(0, 1.08 * max([1.0, *distances_km.values()]), 40)
        p_s, s_s = (self._travel.seconds(phase, curve_km, event.depth_km) for phase in ("P", "S"))
        traces = self._kept.get(event.id)
        if traces is None:
            seconds = min(LONGEST_S, round(s_s[-1] + CODA_S))
            traces = await self._fetch(
                sorted(distances_km, key=distances_km.__getitem__), event.time_ns, seconds
            )
            if now_ns - event.time_ns >= KEEP_AT_S[0] * NS:
                self._keep(event.id, traces)
        return {
            "traces": [
                t | {"distance_km": distances_km[t["station"]]}
                for t in traces
                if t["station"] in distances_km
            ],
            "travel": {"distance_km": curve_km.tolist(), "p_s": p_s.tolist(), "s_s": s_s.tolist()},
        }

    def _keep(self, event_id: str, traces: list[dict[str, Any]]) -> None:
        self._tried[event_id] = None
        if traces:
            self._kept[event_id] = traces
        if len(self._tried) > KEPT_SECTIONS:
            oldest = next(iter(self._tried))
            del self._tried[oldest]
            self._kept.pop(oldest, None)

    async def _fetch(self, codes: list[str], origin_ns: int, seconds: int) -> list[dict[str, Any]]:
        if len(codes) > MAX_TRACES:
            codes = [codes[round(index)] for index in np.linspace(0, len(codes) - 1, MAX_TRACES)]
        window_ns = origin_ns - BEFORE_S * NS, origin_ns + seconds * NS
        verticals = await asyncio.gather(
            *(self._vertical(code, *window_ns, turn) for turn, code in enumerate(codes))
        )
        return [trace for found in verticals for trace in found]

    async def _vertical(self, code: str, start_ns: int, end_ns: int, turn: int) -> list[dict[str, Any]]:
        await asyncio.sleep(turn * _BETWEEN_STATIONS_S)
        try:
            packets, _, _ = await self._link.waveforms(code, start_ns, end_ns)
        except LarzehError:
            return []
        traces = await asyncio.to_thread(channel_traces, packets, start_ns, end_ns, None, LONGEST_PERIOD_S)
        return [{"station": code, **trace} for trace in traces[:1]]
