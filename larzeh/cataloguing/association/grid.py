"""The first search: for a pick, the grid node at which most other picks agree with it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.cataloguing.association.network import Indices, Network
from larzeh.cataloguing.association.picks import US, Integers, PickPool, ranges
from larzeh.seismology.least_squares import Floats, moved

Singles = NDArray[np.float32]

# The error of a travel time from taking a cell's centre, as a share of the time to cross the cell.
_CELL_ERROR = 0.3
# The odds that a station picks a phase fall with its rank in distance, from these at the nearest.
_PICK_ODDS, _HALVING_RANK = 1.5, 5
_TOLERANCE_SIGMAS = 2.5
_MIN_PARTNERS = 3
_MAX_CELLS = 400_000
_BATCH_VALUES = 200_000


class Seeds(NamedTuple):
    """Rough origins. `time_s` counts from `reference_us`."""

    reference_us: Integers
    time_s: Floats
    vectors: Floats
    depth_km: Floats


class _Table(NamedTuple):
    """The nodes near one station. Arrays have the shape (channels, nodes), for the channels near those."""

    nodes: Indices
    row: Indices
    """Each of the network's channels' row, or -1."""
    travel_s: Singles
    sharpness: Singles
    log_peak: Singles
    earliest_s: Floats
    latest_s: Floats
    """The limits of each channel's delay after the station's own P and S, of shape (2, channels)."""


class Grid:
    """An octree whose cells grow with the distance from the stations, and so fits a network of any size."""

    def __init__(self, network: Network) -> None:
        self._network, limits = network, network.thresholds
        self.vectors, self.depth_km, self._size_km = _cells(network)
        self._stations, self._distance_km = network.nearest(self.vectors, limits.grid_stations)
        self._tables: dict[int, _Table] = {}

    def search(self, pool: PickPool, anchors: Indices) -> tuple[Floats, Seeds]:
        """For each anchor pick, the best node's score and origin."""
        score, time_s = np.zeros((2, len(anchors)))
        node, free = np.zeros(len(anchors), np.intp), np.flatnonzero(pool.is_free)
        stations = pool.picks.station[anchors]
        for station in np.unique(stations).tolist():
            own = np.flatnonzero(stations == station)
            if len((table := self._table(station)).nodes):
                score[own], best = _best_nodes(table, pool, anchors[own], free)
                node[own] = table.nodes[best]
                time_s[own] = -table.travel_s[table.row[pool.channel[anchors[own]]], best]
        return score, Seeds(pool.picks.time_us[anchors], time_s, self.vectors[node], self.depth_km[node])

    def _table(self, station: int) -> _Table:
        if station not in self._tables:
            self._tables[station] = self._make_table(station)
        return self._tables[station]

    def _make_table(self, station: int) -> _Table:
        network, limits = self._network, self._network.thresholds
        nodes = np.flatnonzero((self._stations[:, : limits.anchor_stations] == station).any(axis=1))
        stations, distance_km, depth_km = (
            self._stations[nodes],
            self._distance_km[nodes],
            self.depth_km[nodes],
        )
        travel_s, *slopes = network.rays.times(distance_km, depth_km, network.height_km[stations])
        scale_km = network.scale_km(distance_km, depth_km)
        clustering = network.clustering(self.vectors[nodes], depth_km, scale_km)
        variance = network.model_variance(travel_s) * network.variance_left(stations, clustering)
        variance += (_CELL_ERROR * self._size_km[nodes, None, None] * np.hypot(*slopes)) ** 2
        # The anchor's own error enters every delay.
        variance = 2 * (variance + limits.pick_error_s[1] ** 2)
        odds = _PICK_ODDS / (1 + (np.arange(stations.shape[1]) / _HALVING_RANK) ** 2)

        channels, rows = np.unique(stations[:, None] + np.array([[0], [len(network)]]), return_inverse=True)
        row = np.full(2 * len(network), -1)
        row[channels] = np.arange(len(channels))

        def by_channel(values: Floats, elsewhere: float) -> Singles:
            spread = np.full((len(channels), len(nodes)), elsewhere, np.float32)
            spread[rows.reshape(travel_s.shape), np.arange(len(nodes))[:, None, None]] = values
            return spread

        times_s = by_channel(travel_s + network.delay_s(stations), 0)
        delays_s = times_s - times_s[row[[station, station + len(network)]], None] if len(nodes) else times_s
        slack_s = by_channel(_TOLERANCE_SIGMAS * np.sqrt(variance), -np.inf)
        return _Table(
            nodes,
            row,
            times_s,
            by_channel(1 / (2 * variance), 0),
            by_channel(np.log(odds / np.sqrt(2 * np.pi * variance)), -np.inf),
            (delays_s - slack_s).min(axis=-1, initial=np.inf).astype(float),
            (delays_s + slack_s).max(axis=-1, initial=-np.inf).astype(float),
        )


def _best_nodes(table: _Table, pool: PickPool, anchors: Indices, free: Indices) -> tuple[Floats, Indices]:
    """Sums the evidence of every other pick near each anchor, at every node."""
    picks, others = pool.picks, free[table.row[pool.channel[free]] >= 0]
    times_us, anchor_us = picks.time_us[others], picks.time_us[anchors]
    limits_us = round(table.earliest_s.min() * US), round(table.latest_s.max() * US)
    owner, place = ranges(*(times_us.searchsorted(anchor_us + limit_us) for limit_us in limits_us))
    partner, delay_s = others[place], (times_us[place] - anchor_us[owner]) / US
    at = picks.phase[anchors][owner], table.row[pool.channel[partner]]
    fits = (table.earliest_s[at] < delay_s) & (delay_s < table.latest_s[at])
    fits &= pool.channel[partner] != pool.channel[anchors][owner]
    counts = np.bincount(owner[fits], minlength=len(anchors))
    fits &= counts[owner] >= _MIN_PARTNERS
    rows, delay_s = at[1][fits], delay_s[fits].astype(np.float32)
    log_odds = np.log(pool.odds_s[partner[fits]]).astype(np.float32)
    hopeful = np.flatnonzero(counts >= _MIN_PARTNERS)
    score, best = np.zeros(len(anchors)), np.zeros(len(anchors), np.intp)
    stops = np.cumsum(counts[hopeful]).tolist()
    for anchor, first, stop in zip(hopeful.tolist(), [0, *stops], stops, strict=False):
        own = rows[first:stop]
        misfit = table.travel_s[own]
        misfit -= table.travel_s[table.row[pool.channel[anchors[anchor]]]]
        misfit -= delay_s[first:stop, None]
        misfit *= misfit
        misfit *= table.sharpness[own]
        evidence = table.log_peak[own]
        evidence -= misfit
        evidence += log_odds[first:stop, None]
        totals = np.maximum(evidence, 0, out=evidence).sum(axis=0)
        best[anchor] = totals.argmax()
        score[anchor] = totals[best[anchor]]
    return score, best


def _cells(network: Network) -> tuple[Floats, Floats, Floats]:
    """The centres, depths and widths of the octree's leaves."""
    limits, middle = network.thresholds, network.vectors.sum(axis=0, keepdims=True)
    middle = middle / np.linalg.norm(middle) if middle.any() else network.vectors[:1]
    size_km = 2 * (network.width_km + network.max_distance_km)
    centres_km = np.array([[0, 0, size_km / 2]])
    corners = np.array([[east, north, down] for east in (-1, 1) for north in (-1, 1) for down in (-1, 1)])
    # A small network cannot tell a deep earthquake from a distant one.
    deepest_km = min(limits.max_depth_km, network.rays.max_depth_km, network.max_distance_km)
    leaves = []
    while len(centres_km):
        vectors = moved(np.repeat(middle, len(centres_km), axis=0), centres_km[:, 0], centres_km[:, 1])
        # A cell that is deeper than the search stands for its upper part.
        top_km = centres_km[:, 2] - size_km / 2
        depth_km = (top_km + np.minimum(top_km + size_km, deepest_km)) / 2
        distance_km = network.nearest(vectors, 1)[1]
        is_wanted = (top_km < deepest_km) & (distance_km[:, 0] < network.max_distance_km + size_km / 2**0.5)
        is_coarse = size_km > limits.grid_spacing * network.scale_km(distance_km, depth_km) * 2**0.5
        is_coarse &= 8 * len(centres_km) < _MAX_CELLS
        is_leaf = is_wanted & ~is_coarse
        leaves.append((vectors[is_leaf], depth_km[is_leaf], np.full(is_leaf.sum(), size_km)))
        size_km /= 2
        centres_km = (centres_km[is_wanted & is_coarse, None] + corners * size_km / 2).reshape(-1, 3)
    vectors, depth_km, sizes_km = map(np.concatenate, zip(*leaves, strict=True))
    return vectors, depth_km, sizes_km
