"""Locates and measures one earthquake from picks that a person has chosen."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from larzeh.cataloguing.amplitudes import measure, windows_of
from larzeh.cataloguing.association.network import Correction, Network, SensorSite
from larzeh.cataloguing.association.origins import Solutions
from larzeh.cataloguing.association.starts import MIN_PICKS, MIN_STATIONS, likeliest, waves_of
from larzeh.cataloguing.magnitudes import Magnitudes, carried, measured
from larzeh.cataloguing.setup import Setup
from larzeh.cataloguing.spans import AssociateTask, site_of
from larzeh.errors import InputError
from larzeh.picks import Pick, station_code
from larzeh.seismology.geometry import distance_km
from larzeh.seismology.records import Earthquake, Origin, Phase
from larzeh.seismology.travel_times import MAX_DEPTH_KM
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.stations import Station, Stations

_HIGHEST_KM = -9.0
_UNUSED_ERROR_S = 1e3


class Solver:
    """It changes nothing in the catalogue."""

    def __init__(self, stations: Stations, setup: Setup) -> None:
        self._stations, self._setup, task = stations, setup, setup.task()
        every = [SensorSite(s.code, s.latitude, s.longitude, s.elevation_m) for s in stations]
        self._task = task if task.sites else task.with_sites(every, ())
        self._network = self._task.network()
        self._magnitudes = Magnitudes(stations, setup.attenuation)
        self._magnitudes.keep_terms(setup.terms, setup.term_counts)

    def solve(
        self,
        picks: Iterable[Pick],
        start: Earthquake | None = None,
        fixed_depth_km: float | None = None,
        packets: Iterable[Packet] = (),
        others: Iterable[Earthquake] = (),
    ) -> Earthquake:
        """Give the earthquake that these picks make. Every pick stays in it, however badly it fits.

        Args:
            picks: At most one of each phase and branch at a sensor. One with a weight of 0 has no say.
            start: Its solution so far. That gives the revision, and amplitudes where there are no packets.
            fixed_depth_km: Where to hold it.
            packets: Waveforms in which to measure the amplitudes.
            others: Earthquakes near in time, whose waves may hide its own.
        """
        found = self.locate(picks, start, fixed_depth_km)
        by_station = defaultdict(list)
        for packet in packets:
            if station := self._stations.at(f"{packet.network.strip()}.{packet.station.strip()}"):
                by_station[station.code].append(packet)
        near = [found, *(each for each in others if each.id != found.id)]
        own = [
            each
            for code, windows in windows_of(near, self._stations).items()
            if code in by_station
            for each in measure(
                [window for window in windows if window.event == found.id],
                *(by_station[code], self._stations, self._setup.components),
            )
        ]
        ((_, own),) = measured([found], own, self._stations)
        return self._magnitudes.sized(found, carried(found, own, start, self._stations))

    def locate(
        self, picks: Iterable[Pick], start: Earthquake | None = None, fixed_depth_km: float | None = None
    ) -> Earthquake:
        picks = sorted(picks, key=lambda pick: pick.time_ns)
        sites = [self._site(pick) for pick in picks]
        used = [site.code for pick, site in zip(picks, sites, strict=True) if pick.weight != 0]
        if len(used) < MIN_PICKS or len(set(used)) < MIN_STATIONS:
            raise InputError(f"locating takes {MIN_PICKS} picks at {MIN_STATIONS} stations; add picks")
        if fixed_depth_km is not None and not _HIGHEST_KM <= fixed_depth_km <= MAX_DEPTH_KM:
            raise InputError(
                f"cannot fix the depth at {fixed_depth_km:g} km; give one down to {MAX_DEPTH_KM}"
            )
        task, network = self._search(sites, {pick.branch for pick in picks if pick.branch})
        numbers = {site: number for number, site in enumerate(task.sites)}
        heard = [replace(p, uncertainty_s=_UNUSED_ERROR_S) if p.weight == 0 else p for p in picks]
        arrays = task.arrays(heard, [numbers[site] for site in sites])
        fitted = {phase.pick.id for phase in (start.phases if start else ()) if phase.arrival.branch}
        later = {at for at, pick in enumerate(picks) if pick.id in fitted}
        waves = waves_of(network, arrays, np.arange(len(picks)), later)
        if spare := [pick for at, pick in enumerate(picks) if at not in waves]:
            raise InputError(f"{spare[0].sensor}: has too many {spare[0].phase} picks; delete one")
        group = likeliest(network, arrays, waves, start.origin if start else None, fixed_depth_km)
        ((origin, fits),) = Solutions(network, arrays, [group], is_fixed=fixed_depth_km is not None).origins()
        phases = [Phase(picks[fit.pick], sites[fit.pick].code, fit._replace(pick=0)) for fit in fits]
        return Earthquake(origin, phases, revision=start.revision if start else None)

    def predicted_ns(self, origin: Origin, station: Station) -> tuple[int, int]:
        """When the first P and S should reach any station, with its corrections."""
        away_km = distance_km(origin.latitude, origin.longitude, station.latitude, station.longitude)
        travel, corrections = self._network.travel, self._task.calibration.corrections
        p_s, s_s = (
            travel.seconds(phase, away_km, origin.depth_km, station.elevation_m)  # type: ignore[arg-type]
            + corrections.get((station.code, phase), Correction()).delay_s
            for phase in "PS"
        )
        return origin.time_ns + round(p_s * NS), origin.time_ns + round(s_s * NS)

    def _site(self, pick: Pick) -> SensorSite:
        if site := site_of(pick, self._stations):
            return site
        code = station_code(pick.sensor)
        raise InputError(f"{code}: {self._stations.why_missing(code)}")

    def _search(self, sites: Sequence[SensorSite], branches: set[str]) -> tuple[AssociateTask, Network]:
        if set(sites) <= set(self._task.sites) and branches <= set(self._task.branches):
            return self._task, self._network
        task = self._task.with_sites(sites, branches)
        return task, task.network()
