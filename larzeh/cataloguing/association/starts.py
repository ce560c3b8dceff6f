"""Rough origins for picks that a person has grouped, from which the final fit can set out."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from larzeh.cataloguing.association.associator import Group
from larzeh.cataloguing.association.network import Indices, Network
from larzeh.cataloguing.association.origins import Solutions
from larzeh.cataloguing.association.picks import US, PickArrays
from larzeh.picks import Pick
from larzeh.seismology.least_squares import moved, unit_vectors
from larzeh.seismology.records import Origin
from larzeh.seismology.travel_times import MAX_DEPTH_KM

MIN_PICKS, MIN_STATIONS = 4, 3
# A fit starts from the best few of these places around the first station, in shares of the network's width.
_RADII, _AZIMUTHS, _DEPTHS, _STARTS = np.geomspace(0.02, 2, 10), 12, (0.02, 0.1, 0.4, 1.5), 4
_SAME_FIT = 1.0
"""An earthquake leaves the place that it has only for one that is likelier by this, in nats."""
_SAME_EVENT_US = 300 * US
"""Bulletins may each count their events from 1, so picks further apart than this are not of one."""


def waves_of(network: Network, picks: PickArrays, chosen: Indices, later: set[int]) -> dict[int, int]:
    """What each pick is fitted as. One that names no branch is a later Pg or Sg if it follows another.

    `later` are known to be such. A pick for which its sensor has no wave left is missing.
    """
    taken: dict[tuple[int, int], int] = {}
    for at in chosen.tolist():
        site, wave = int(picks.station[at]), int(picks.wave[at])
        if wave < 2 and (at in later or (site, wave) in taken):
            wave += network.named_waves
        taken.setdefault((site, wave), at)
    return {at: wave for (_, wave), at in taken.items()}


def likeliest(
    network: Network,
    picks: PickArrays,
    waves: dict[int, int],
    start: Origin | None = None,
    fixed_km: float | None = None,
) -> Group:
    own, wave = np.array(list(waves.items())).T
    width_km, first = network.width_km, picks.station[own[0]]
    depths_km = network.depth_km[first] + np.minimum(np.multiply(_DEPTHS, width_km), 0.8 * MAX_DEPTH_KM)
    places = np.meshgrid(_RADII * width_km, 2 * np.pi * np.arange(_AZIMUTHS) / _AZIMUTHS, depths_km)
    radius_km, azimuth, depth_km = (each.ravel() for each in places)
    middle = np.tile(network.vectors[first], (len(depth_km), 1))
    vectors = moved(middle, radius_km * np.sin(azimuth), radius_km * np.cos(azimuth))
    if start:
        vectors[0], depth_km[0] = unit_vectors(start.latitude, start.longitude), start.depth_km
    if fixed_km is not None:
        depth_km[:] = fixed_km
    stations, first_us = np.tile(picks.station[own], (len(vectors), 1)), int(picks.time_us[own[0]])
    trial = network.hypocentres(vectors, depth_km, 0 * depth_km, stations, 2 * len(network.branches))
    origins_s = (picks.time_us[own] - first_us) / US - trial.travel_s[:, wave, np.arange(len(own))]
    time_s, score = np.median(origins_s, axis=1), start.score if start else np.nan
    best = np.argsort((np.abs(origins_s - time_s[:, None]) / picks.sigma_s[own]).sum(axis=1))[:_STARTS]
    groups = [
        Group(own, wave, score, False, first_us + round(time_s[at] * US), vectors[at], depth_km[at])
        for at in ([0, *best] if start else best)
    ]
    for _ in range(2):
        solutions = Solutions(network, picks, groups, is_rough=True, is_fixed=fixed_km is not None)
        groups = solutions.groups()
    merit = solutions.log_likelihood()
    merit[0] += _SAME_FIT * bool(start)
    return groups[int(merit.argmax())]


def as_listed(network: Network, arrays: PickArrays, picks: Sequence[Pick], found: list[Group]) -> list[Group]:
    """The groups, with those of a bulletin's manual picks as the bulletin has them, found or not."""
    listed = list(_manual_events(arrays, picks))
    if not listed:
        return found
    owner = {at: number for number, group in enumerate(found) for at in group.picks.tolist()}
    joined: dict[int, list[int]] = defaultdict(list)
    for place, own in enumerate(listed):
        counts = Counter(owner[at] for at in own if at in owner).most_common(1)
        is_found = any(2 * count >= min(len(own), len(found[number].picks)) for number, count in counts)
        joined[counts[0][0] if is_found else -1 - place] += own
    groups, is_listed = [], np.isin(np.arange(len(picks)), np.concatenate(listed))
    for number, own in joined.items():
        rough = found[number] if number >= 0 else None
        later = set(rough.picks[rough.waves >= network.named_waves].tolist()) if rough else set()
        waves = waves_of(network, arrays, np.sort(own), later)
        if rough:
            groups.append(rough._replace(picks=np.array(list(waves)), waves=np.array(list(waves.values()))))
        elif len(waves) >= MIN_PICKS and len(set(arrays.station[own])) >= MIN_STATIONS:
            groups.append(likeliest(network, arrays, waves))
    for number, group in enumerate(found):
        is_left = ~is_listed[group.picks]
        if number not in joined and is_left.sum() >= network.thresholds.min_picks:
            groups.append(group._replace(picks=group.picks[is_left], waves=group.waves[is_left]))
    return groups


def _manual_events(arrays: PickArrays, picks: Sequence[Pick]) -> Iterator[list[int]]:
    events: dict[str, list[list[int]]] = defaultdict(list)
    for at, pick in enumerate(picks):
        if pick.event_id:
            parts = events[pick.event_id]
            if not parts or arrays.time_us[at] - arrays.time_us[parts[-1][-1]] > _SAME_EVENT_US:
                parts.append([])
            parts[-1].append(at)
    return (
        own for parts in events.values() for own in parts if any(picks[at].mode == "manual" for at in own)
    )
