"""Locates and measures one earthquake from picks that a person has chosen."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from larzeh.cataloguing.amplitudes import measure, windows_of
from larzeh.cataloguing.association.associator import Group
from larzeh.cataloguing.association.network import Correction, Indices, Network, SensorSite
from larzeh.cataloguing.association.origins import Solutions
from larzeh.cataloguing.association.picks import US, PickArrays
from larzeh.cataloguing.magnitudes import Magnitudes, carried, measured
from larzeh.cataloguing.setup import Setup
from larzeh.cataloguing.spans import AssociateTask, site_of
from larzeh.errors import InputError
from larzeh.picks import Pick, station_code
from larzeh.seismology.geometry import distance_km
from larzeh.seismology.least_squares import moved, unit_vectors
from larzeh.seismology.records import Earthquake, Origin, Phase
from larzeh.seismology.travel_times import MAX_DEPTH_KM
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.stations import Station, Stations

MIN_PICKS, MIN_STATIONS = 4, 3
_HIGHEST_KM = -9.0
# A fit starts from the best few of these places around the first station, in shares of the network's width.
_RADII, _AZIMUTHS, _DEPTHS, _STARTS = np.geomspace(0.02, 2, 10), 12, (0.02, 0.1, 0.4, 1.5), 4
_SAME_FIT = 1.0
"""An earthquake leaves the place that it has only for one that is likelier by this, in nats."""
_UNUSED_ERROR_S = 1e3


class Solver:
    """It changes nothing in the catalogue."""

    def __init__(self, stations: Stations, setup: Setup) -> None:
        self._stations, self._setup, task = stations, setup, setup.task()
        every = [SensorSite(s.code, s.latitude, s.longitude, s.elevation_m) for s in stations]
        self._task = task if task.sites else task.with_sites(every, ())
        self._network = self._task.network()
        given = {s.code: s.magnitude_term for s in stations if s.magnitude_term is not None}
        self._magnitudes = Magnitudes(stations, setup.attenuation, {**setup.terms, **given})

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
        waves = _waves(network, arrays, picks, start)
        group = _likeliest(network, arrays, waves, start, fixed_depth_km)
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


def _waves(network: Network, arrays: PickArrays, picks: Sequence[Pick], start: Earthquake | None) -> Indices:
    """An unnamed pick is a later Pg or Sg if it was fitted so before, or follows another of its phase."""
    later = {phase.pick.id for phase in (start.phases if start else ()) if phase.arrival.branch}
    waves, taken = arrays.wave.copy(), set()
    for at, (pick, site) in enumerate(zip(picks, arrays.station, strict=True)):
        if not pick.branch and (pick.id in later or (site, waves[at]) in taken):
            waves[at] += network.named_waves
        if (site, waves[at]) in taken:
            raise InputError(f"{pick.sensor}: has too many {pick.phase} picks; delete one")
        taken.add((site, waves[at]))
    return waves


def _likeliest(
    network: Network, picks: PickArrays, waves: Indices, start: Earthquake | None, fixed_km: float | None
) -> Group:
    """The picks with an origin from which the final fit can set out."""
    width_km, first = network.width_km, picks.station[picks.sigma_s < _UNUSED_ERROR_S][0]
    depths_km = network.depth_km[first] + np.minimum(np.multiply(_DEPTHS, width_km), 0.8 * MAX_DEPTH_KM)
    radius_km, azimuth, depth_km = (
        each.ravel()
        for each in np.meshgrid(_RADII * width_km, 2 * np.pi * np.arange(_AZIMUTHS) / _AZIMUTHS, depths_km)
    )
    middle = np.tile(network.vectors[first], (len(depth_km), 1))
    vectors = moved(middle, radius_km * np.sin(azimuth), radius_km * np.cos(azimuth))
    if start:
        vectors[0], depth_km[0] = unit_vectors(*start.origin[1:3]), start.origin.depth_km
    if fixed_km is not None:
        depth_km[:] = fixed_km
    stations = np.tile(picks.station, (len(vectors), 1))
    trial = network.hypocentres(vectors, depth_km, 0 * depth_km, stations, 2 * len(network.branches))
    origins_s = (picks.time_us - picks.time_us[0]) / US - trial.travel_s[:, waves, np.arange(len(waves))]
    time_s = np.median(origins_s, axis=1)
    best = np.argsort((np.abs(origins_s - time_s[:, None]) / picks.sigma_s).sum(axis=1))[:_STARTS].tolist()
    score, every = start.origin.score if start else np.nan, np.arange(len(waves))
    groups = [
        Group(
            every,
            waves,
            score,
            False,
            int(picks.time_us[0]) + round(time_s[at] * US),
            vectors[at],
            depth_km[at],
        )
        for at in ([0, *best] if start else best)
    ]
    for _ in range(2):
        solutions = Solutions(network, picks, groups, is_rough=True, is_fixed=fixed_km is not None)
        groups = solutions.groups()
    merit = solutions.log_likelihood()
    merit[0] += _SAME_FIT * bool(start)
    return groups[int(merit.argmax())]
