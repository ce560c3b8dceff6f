"""When TauP expects the phases of a distant earthquake at each station."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from obspy.geodetics import locations2degrees
from obspy.taup import TauPyModel
from obspy.taup.helper_classes import TauModelError
from obspy.taup.seismic_phase import SeismicPhase

from larzeh.cataloguing.reference import read_reference
from larzeh.errors import InputError, UsageError
from larzeh.picks import station_code
from larzeh.times import NS, iso
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.stations import read_stations

# The diffracted leg may lie at either end of the path, which in a layered Earth takes the same time.
DIFFRACTED_SKS = ("SPdKS", "SKPdS", "SPdiffKS", "SKPdiffS")


@dataclass(frozen=True)
class Prediction:
    distance_deg: float
    times_ns: dict[str, int]
    """The first arrival of each phase that reaches the station. The reference phase comes first."""


class PhaseTimes:
    """TauP's travel times of some phases from one depth, and those of SPdKS, which TauP lacks."""

    def __init__(self, phases: Sequence[str], depth_km: float, earth_model: str) -> None:
        self.names = list(dict.fromkeys(phases))
        at_depth = TauPyModel(earth_model).model.depth_correct(depth_km)
        self._rays = {}
        for name in (name for name in self.names if name not in DIFFRACTED_SKS):
            try:
                self._rays[name] = SeismicPhase(name, at_depth)
            except (ValueError, IndexError, TauModelError):
                raise UsageError(f"TauP knows no phase {name}; name one such as SKS, SKKS or SPdKS") from None
        # SPdKS leaves SKS where that has the slowness of P along the core, and keeps that slowness.
        sks = SeismicPhase("SKS", at_depth)
        self._slowness_s_per_rad = SeismicPhase("Pdiff", at_depth).ray_param[0]
        self._critical_rad, self._critical_s = (
            np.interp(-self._slowness_s_per_rad, -sks.ray_param, values) for values in (sks.dist, sks.time)
        )

    def at(self, distance_deg: float) -> dict[str, float]:
        """The first arrival, in seconds, of each phase that reaches this distance."""
        found = {name: self._arrivals_s(name, distance_deg) for name in self.names}
        return {name: float(min(times_s)) for name, times_s in found.items() if times_s}

    def _arrivals_s(self, name: str, distance_deg: float) -> list[float]:
        if name in self._rays:
            return [arrival.time for arrival in self._rays[name].calc_time(distance_deg)]
        beyond_rad = np.radians(distance_deg) - self._critical_rad
        return [self._critical_s + self._slowness_s_per_rad * beyond_rad] if beyond_rad > 0 else []


class Predictor:
    def __init__(self, event: Path, stations: Path, phases: Sequence[str], earth_model: str) -> None:
        events = read_reference(event)
        if len(events) != 1:
            raise InputError(f"{event}: lists {len(events)} events; keep only the one that the records show")
        self._origin, self._stations = events[0], read_stations(stations)
        if (depth_km := self._origin.depth_km) is None or not -10 <= depth_km <= 800:
            raise InputError(f"{event}: the event needs a depth_km, from -10 to 800")
        self._times = PhaseTimes(phases, max(depth_km, 0), earth_model)

    def __call__(self, record: Packet) -> Prediction:
        origin = self._origin
        station = self._stations.at(station_code(record), origin.time_ns)
        if station is None:
            raise InputError(f"the stations do not say where it was at {iso(origin.time_ns)}; add it")
        distance_deg = float(
            locations2degrees(origin.latitude, origin.longitude, station.latitude, station.longitude)
        )
        times_s, reference = self._times.at(distance_deg), self._times.names[0]
        if reference not in times_s:
            raise InputError(f"no {reference} reaches {distance_deg:.1f} degrees; choose another phase")
        return Prediction(distance_deg, {name: origin.time_ns + round(s * NS) for name, s in times_s.items()})
