"""The network's state, as a centre reports it once a second."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from larzeh.times import NS

LATE_AFTER_S = 8.0  # A quiet miniSEED record can take 7 s to fill.

_STATION_KEYS = (
    *("code", "name", "latitude", "longitude", "node"),
    *("gaps", "spool_depth", "intensity", "fault", "fault_detail"),
)

Record = Mapping[str, Any]


@dataclass(frozen=True)
class Status:
    now_ns: int
    """The centre's clock, which is data time in a replay."""
    speed: float = 1.0
    exercise: bool = False
    ended_ns: int | None = None
    """When a replay ran out of data."""
    problems: Sequence[str] = ()
    """What keeps the network from warning. The public page then says that warnings are not available."""
    warnings: Sequence[str] = ()
    """What an operator should know, although the network can still warn."""
    min_stations: int = 1
    stations: Sequence[Record] = ()
    """code, name, latitude, longitude, heard_until_ns, live, muted, gaps, spool_depth, node, intensity, and
    fault and fault_detail."""
    nodes: Sequence[Record] = ()
    """name, send, stations (how many), spool_depth, dropped, problems, silent, and heard_s (how long ago)."""
    sites: Sequence[Record] = ()
    """name, latitude, longitude."""
    stages: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """The recent delays of each stage, in seconds."""
    clusters: Sequence[Record] = ()
    """name, stations (their codes)."""
    centres: Sequence[Record] = ()
    """name, cluster, role, heard_s."""

    def live_codes(self) -> set[str]:
        """The stations that could help to raise an alert. One with a wrong gain still gives picks."""
        return {
            station["code"]
            for station in self.stations
            if station.get("live") and not station.get("muted") and station.get("fault") in (None, "gain")
        }

    def suspects(self) -> dict[str, str]:
        """Why each station that is heard and not muted is left out."""
        return {
            station["code"]: station.get("fault_detail") or station["fault"]
            for station in self.stations
            if _state(station) == "suspect"
        }

    def corners(self) -> list[dict[str, float]]:
        """The south-west and north-east corners of the network. They hide where each station stands."""
        if not self.stations:
            return []
        latitudes, longitudes = np.array([(s["latitude"], s["longitude"]) for s in self.stations]).T
        longitudes -= 360 * np.round((longitudes - longitudes[0]) / 360)
        return [
            {"latitude": round(edge(latitudes), 2), "longitude": round(edge(longitudes), 2)}
            for edge in (min, max)
        ]

    def for_operator(self) -> dict[str, Any]:
        clusters_of: dict[str, list[str]] = {}
        for cluster in self.clusters:
            for code in cluster["stations"]:
                clusters_of.setdefault(code, []).append(cluster["name"])
        live = self.live_codes()
        return {
            "stations": [self._station(s, clusters_of.get(s["code"], [])) for s in self.stations],
            "nodes": self.nodes,
            "warnings": list(self.warnings),
            "stages": [_stage(name, delays_s) for name, delays_s in self.stages.items()],
            "clusters": [
                {
                    "name": c["name"],
                    "stations": len(c["stations"]),
                    "live": len(live.intersection(c["stations"])),
                }
                for c in self.clusters
            ],
            "centres": self.centres,
        }

    def _age_s(self, time_ns: int | None) -> float | None:
        return None if time_ns is None else round(((self.ended_ns or self.now_ns) - time_ns) / NS, 2)

    def _station(self, station: Record, clusters: list[str]) -> dict[str, Any]:
        delay_s, state = self._age_s(station.get("heard_until_ns")), _state(station)
        return {key: station.get(key) for key in _STATION_KEYS} | {
            "state": "late" if state == "live" and (delay_s or 0) > LATE_AFTER_S else state,
            "delay_s": delay_s,
            "clusters": clusters,
        }


def _state(station: Record) -> str:
    if station.get("muted"):
        return "muted"
    if not station.get("live"):
        return "silent"
    return "suspect" if station.get("fault") else "live"


def _stage(name: str, delays_s: Sequence[float]) -> dict[str, Any]:
    median_ms, p99_ms = (1000 * np.percentile(delays_s, [50, 99])).tolist() if len(delays_s) else (None, None)
    return {"name": name, "median_ms": median_ms, "p99_ms": p99_ms}
