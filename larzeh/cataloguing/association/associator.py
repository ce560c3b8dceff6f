"""Finds earthquakes in rounds. In each, a candidate is accepted unless a better one wants its picks.

Every rule looks only at picks nearby in time, so the result does not depend on where a span is cut.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from larzeh.cataloguing.association.candidates import FROM_FIT, FROM_GRID, Candidates
from larzeh.cataloguing.association.grid import Grid, Seeds
from larzeh.cataloguing.association.network import Indices, Network
from larzeh.cataloguing.association.picks import US, PickArrays, PickPool, microseconds
from larzeh.seismology.geometry import EARTH_RADIUS_KM
from larzeh.seismology.least_squares import Floats, arcs_km
from larzeh.seismology.likelihoods import density

# Candidates are fitted in batches of about this many stations in all, which bounds the memory.
_BATCH_STATIONS = 20_000
_CODA_SIGMAS = 3.0
# A candidate waits a round if a better one's arrivals lie on more than this share of its picks.
_MAX_OVERLAP = 0.3
# Two origins are one within the distance to the fourth station, and this time for each km of it.
_ECHO_S_KM = 0.02
# So many seeds are fitted within so many grid cells. Each is compared with so many before and after it.
_SAME_SEEDS, _SAME_SEED_CELLS, _SEED_NEIGHBOURS = 2, 3.0, 32


class Group(NamedTuple):
    """The picks of one earthquake, and its origin as the search left it."""

    picks: Indices
    waves: Indices
    """What each is fitted as."""
    score: float
    is_distant: bool
    """Whether its picks are those of a wave from far away."""
    time_us: int
    vector: Floats
    depth_km: float


class _Proposal(NamedTuple):
    group: Group
    coda_picks: Indices
    coda_rate: Floats


def associate(network: Network, grid: Grid, picks: PickArrays) -> list[Group]:
    """The groups of picks that are likelier earthquakes, near or distant, than chance. No pick is in two."""
    limits, groups = network.thresholds, []
    if len(picks.time_us) < limits.min_picks:
        return []
    pool = PickPool(picks, network)
    is_hopeful = picks.probability >= limits.anchor_probability
    anchors = np.flatnonzero(is_hopeful)
    for _ in range(limits.max_rounds):
        score, seeds = grid.search(pool, anchors)
        is_hopeful[anchors] = is_good = score >= limits.min_grid_score
        seeds = _distinct(network, _part(seeds, is_good), score[is_good])
        found = _accept(pool, _claims(network, pool, _winners(network, pool, seeds)))
        groups += found
        if not found or pool.is_free.sum() < limits.min_picks:
            break
        pool.refresh()
        anchors = np.flatnonzero(is_hopeful & pool.is_free & _is_near(picks, found))
    near = _without_echoes(network, [group for group in groups if not group.is_distant])
    return sorted(near + [group for group in groups if group.is_distant], key=lambda group: group.picks[0])


def _without_echoes(network: Network, groups: list[Group]) -> list[Group]:
    """A long rupture, or a second path, leaves further picks that give a weak origin beside the true one."""
    groups, echoes = sorted(groups, key=lambda group: group.time_us), set()
    times_us = np.array([group.time_us for group in groups])
    for group in groups:
        vector = group.vector[None]
        scale_km = network.scale_km(network.nearest(vector, 1)[1], np.array([group.depth_km]))[0]
        for at in range(*times_us.searchsorted(group.time_us + np.array([-US, US]) * _ECHO_S_KM * scale_km)):
            other = groups[at]
            apart_km = np.hypot(arcs_km(vector, other.vector[None]).item(), other.depth_km - group.depth_km)
            if apart_km < scale_km and group.score > 2 * abs(other.score):
                echoes.add(at)
    return [group for at, group in enumerate(groups) if at not in echoes]


def _distinct(network: Network, seeds: Seeds, score: Floats) -> Seeds:
    """Each pick of an earthquake gives much the same seed, so only the best few of those are fitted."""
    time_us = seeds.reference_us + microseconds(seeds.time_s)
    order = np.argsort(time_us, kind="stable")
    seeds, score, time_us = _part(seeds, order), score[order], time_us[order]
    scale_km = network.scale_km(network.nearest(seeds.vectors, 1)[1], seeds.depth_km)
    reach_km = _SAME_SEED_CELLS * network.thresholds.grid_spacing * scale_km
    # An origin time counts as the distance that P covers in it.
    points_km = seeds.vectors * (EARTH_RADIUS_KM - seeds.depth_km[:, None])
    betters, km_per_us = np.zeros(len(score), int), 1 / (US * network.travel.top_s_km[0])
    for step in range(1, min(_SEED_NEIGHBOURS, len(score))):
        squares = ((points_km[step:] - points_km[:-step]) ** 2).sum(axis=1)
        squares += (km_per_us * (time_us[step:] - time_us[:-step])) ** 2
        is_same, is_later_better = squares < reach_km[step:] * reach_km[:-step], score[step:] > score[:-step]
        betters[:-step] += is_same & is_later_better
        betters[step:] += is_same & ~is_later_better
    return _part(seeds, betters < _SAME_SEEDS)


def _part(seeds: Seeds, chosen: np.ndarray | slice) -> Seeds:
    return Seeds._make(part[chosen] for part in seeds)


def _fitted(
    network: Network, pool: PickPool, seeds: Seeds, stations: int, slack: tuple[float, ...]
) -> Iterator[Candidates]:
    size = max(1, _BATCH_STATIONS // min(stations, len(network)))
    for first in range(0, len(seeds.time_s), size):
        yield Candidates(network, pool, _part(seeds, slice(first, first + size)), stations, slack)


def _winners(network: Network, pool: PickPool, seeds: Seeds) -> Seeds:
    """The fitted origins that pass the threshold and share no pick with a better one."""
    limits, scores, picks, origins = network.thresholds, [], [], []
    for batch in _fitted(network, pool, seeds, limits.fit_stations, FROM_GRID):
        passes = batch.score >= limits.min_score
        scores.append(batch.score[passes])
        picks.append(np.where(batch.is_used, batch.pick, -1).reshape(len(passes), -1)[passes])
        origins.append(batch.seeds(passes))
    if not scores:
        return seeds
    order = np.argsort(-np.concatenate(scores), kind="stable")
    used, rank = np.concatenate(picks)[order], np.arange(len(order))[:, None]
    best_rank = np.full(len(pool.is_free) + 1, len(order))
    np.minimum.at(best_rank, used, np.broadcast_to(rank, used.shape))
    wins = ((best_rank[used] == rank) | (used < 0)).all(axis=1)
    return _part(Seeds(*map(np.concatenate, zip(*origins, strict=True))), order[wins])


def _claims(network: Network, pool: PickPool, seeds: Seeds) -> Iterator[_Proposal]:
    """Each origin fitted to the whole network, with the picks that lie around its arrivals."""
    limits = network.thresholds
    for batch in _fitted(network, pool, seeds, len(network), FROM_FIT):
        width_s = np.sqrt(network.model_variance(batch.fit.travel_s) + (2 * network.least_error_s[1]) ** 2)
        for row in np.flatnonzero(batch.score >= limits.min_score).tolist():
            times_us, widths_s = batch.predicted_us[row, :2].ravel(), width_s[row, :2].ravel()
            stations, chance = np.tile(batch.stations[row], 2), batch.chance[row, :2].ravel()
            arrival, near = pool.around(stations, times_us, microseconds(_CODA_SIGMAS * widths_s))
            offset_s = (pool.picks.time_us[near] - times_us[arrival]) / US
            picks, first = np.unique(batch.pick[row][batch.is_used[row]], return_index=True)
            group = Group(
                picks,
                np.nonzero(batch.is_used[row])[0][first],
                float(batch.score[row]),
                batch.is_distant(row),
                int(batch.reference_us[row]) + round(batch.fit.time_s[row] * US),
                batch.vectors[row],
                float(batch.fit.depth_km[row]),
            )
            yield _Proposal(
                group, near, limits.coda_picks * chance[arrival] * density(offset_s, widths_s[arrival])
            )


def _accept(pool: PickPool, claims: Iterator[_Proposal]) -> list[Group]:
    is_claimed, is_covered = np.zeros((2, len(pool.is_free)), bool)
    accepted = []
    for group, coda_picks, coda_rate in sorted(claims, key=lambda claim: -claim.group.score):
        if not is_claimed[group.picks].any() and is_covered[group.picks].mean() <= _MAX_OVERLAP:
            accepted.append(group)
            pool.is_free[group.picks] = False
            np.add.at(pool.coda_rate, coda_picks, coda_rate)
        is_claimed[group.picks] = is_covered[coda_picks] = True
    return accepted


def _is_near(picks: PickArrays, groups: list[Group]) -> np.ndarray:
    """Which picks are near enough in time to these earthquakes for a search from them to have changed."""
    edges = np.zeros(len(picks.time_us) + 1, int)
    for group in groups:
        first_us, last_us = picks.time_us[group.picks[[0, -1]]]
        reach_us = max(2 * (last_us - first_us), 60 * US)
        edges[picks.time_us.searchsorted(first_us - reach_us)] += 1
        edges[picks.time_us.searchsorted(last_us + reach_us)] -= 1
    return np.cumsum(edges[:-1]) > 0
