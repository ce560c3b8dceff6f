"""The first search: for a pick, the grid node at which most other picks agree with it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.cataloguing.association.network import Indices, Network
from larzeh.cataloguing.association.picks import US, Integers, PickPool
from larzeh.seismology.least_squares import Floats, moved
from larzeh.seismology.likelihoods import USUAL_DEPTH_KM, depth_prior
from larzeh.seismology.travel_times import MAX_DEPTH_KM
from larzeh.signal.compiled import compiled

Singles = NDArray[np.float32]

# The error of a travel time from taking a cell's centre, as a share of the time to cross the cell.
_CELL_ERROR = 0.3
# The odds that a station picks a phase fall with its rank in distance, from these at the nearest.
_PICK_ODDS, _HALVING_RANK = 1.5, 5
_TOLERANCE_SIGMAS = 2.5
_MIN_PARTNERS = 3
_MAX_CELLS = 400_000
# A pick is tried only at the blocks of nodes where it may fit.
_BLOCK = 64
# The nodes are kept for so many stations' waves, which take about 70 kB each.
_KEPT_WAVES = 4000


class Seeds(NamedTuple):
    """Rough origins. `time_s` counts from `reference_us`."""

    reference_us: Integers
    time_s: Floats
    vectors: Floats
    depth_km: Floats


class _Nodes(NamedTuple):
    """The nodes near one station. Arrays have the shape (channels, blocks, nodes of a block)."""

    nodes: Indices
    channels: Indices
    """Those near the nodes."""
    log_prior: Singles
    """By node."""
    travel_s: Singles
    sharpness: Singles
    log_peak: Singles
    earliest_s: Singles
    latest_s: Singles
    """The limits of the delays after each of the station's own waves, of shape (waves, channels, blocks)."""


class Grid:
    """An octree whose cells grow with the distance from the stations, and so fits a network of any size."""

    def __init__(self, network: Network) -> None:
        self._network, limits = network, network.thresholds
        self.vectors, self.depth_km, self._size_km = _cells(network)
        nearest = network.nearest(self.vectors, limits.anchor_stations)[0][:, : limits.anchor_stations]
        order = np.argsort(nearest.ravel(), kind="stable")
        ends = nearest.ravel()[order].searchsorted(np.arange(1, len(network)))
        self._nodes = np.split(order // nearest.shape[1], ends)
        self._kept: dict[int, _Nodes] = {}

    def search(self, pool: PickPool, anchors: Indices) -> tuple[Floats, Seeds]:
        """For each anchor pick, the best node's score and origin."""
        score, time_s = np.zeros((2, len(anchors)))
        node, free, picks = np.zeros(len(anchors), np.intp), np.flatnonzero(pool.is_free), pool.picks
        partners = picks.time_us[free], pool.channel[free], np.log(pool.odds_s[free]).astype(np.float32)
        stations = picks.station[anchors]
        for station in np.unique(stations).tolist():
            if not len(self._nodes[station]):
                continue
            near, own = (
                self._kept.get(station) or self._make_nodes(station),
                np.flatnonzero(stations == station),
            )
            if len(self._kept) * self._network.named_waves < _KEPT_WAVES:
                self._kept[station] = near
            row = np.full(self._network.named_waves * len(self._network), -1)
            row[near.channels] = np.arange(len(near.channels))
            time_us, rows = picks.time_us[anchors[own]], row[pool.channel[anchors[own]]]
            limits_s = near.earliest_s.min(), near.latest_s.max()
            first, stop = (partners[0].searchsorted(time_us + round(US * float(each))) for each in limits_s)
            sought = np.column_stack([time_us, rows, picks.wave[anchors[own]], first, stop])
            score[own], best = _best_nodes(sought, *partners, row, *near[2:])
            node[own], time_s[own] = (
                near.nodes[best],
                -near.travel_s.reshape(len(near.channels), -1)[rows, best],
            )
        return score, Seeds(picks.time_us[anchors], time_s, self.vectors[node], self.depth_km[node])

    def _make_nodes(self, station: int) -> _Nodes:
        network, limits, waves = self._network, self._network.thresholds, self._network.named_waves
        nodes = np.pad(self._nodes[station], (0, -len(self._nodes[station]) % _BLOCK), "edge")
        vectors, depth_km = self.vectors[nodes], self.depth_km[nodes]
        stations, distance_km = network.nearest(
            vectors, max(limits.grid_stations, limits.anchor_stations + 2)
        )
        sensors = network.sensors[stations.T].copy()
        travel_s, *slopes = network.travel.times(distance_km.T.copy(), depth_km, sensors, waves, 3).swapaxes(
            1, 3
        )
        clustering = network.clustering(vectors, depth_km, network.scale_km(distance_km, depth_km))
        variance = network.model_variance(travel_s) * network.variance_left(stations, waves, clustering)
        variance += (_CELL_ERROR * self._size_km[nodes, None, None] * np.hypot(*slopes)) ** 2
        # The anchor's own error enters every delay.
        variance = 2 * (variance + limits.pick_error_s[1] ** 2)
        odds = _PICK_ODDS / (1 + (np.arange(stations.shape[1]) / _HALVING_RANK) ** 2)
        first_channels = len(network) * np.arange(waves)
        neighbours = np.union1d(stations, station)
        channels = (first_channels[:, None] + neighbours).ravel()
        rows = neighbours.searchsorted(stations)[:, None] + len(neighbours) * np.arange(waves)[:, None]

        def by_channel(values: Floats, elsewhere: float) -> Singles:
            spread = np.full((len(channels), len(nodes)), elsewhere, np.float32)
            spread[rows, np.arange(len(nodes))[:, None, None]] = values
            return spread.reshape(len(channels), -1, _BLOCK)

        times_s = by_channel(travel_s + network.delay_s(stations, waves), 0)
        delays_s = times_s - times_s[channels.searchsorted(first_channels + station), None]
        slack_s = by_channel(_TOLERANCE_SIGMAS * np.sqrt(variance), -np.inf)
        return _Nodes(
            nodes,
            channels,
            np.log(depth_prior(np.maximum(depth_km, USUAL_DEPTH_KM))).astype(np.float32),
            times_s,
            by_channel(1 / (2 * variance), 0),
            by_channel(np.log(odds / np.sqrt(2 * np.pi * variance)), -np.inf),
            (delays_s - slack_s).min(axis=-1),
            (delays_s + slack_s).max(axis=-1),
        )


@compiled
def _best_nodes(
    anchors: Any,
    times_us: Any,
    channels: Any,
    log_odds: Any,
    rows: Any,
    log_prior: Any,
    travel_s: Any,
    sharpness: Any,
    log_peak: Any,
    earliest_s: Any,
    latest_s: Any,
) -> tuple[Any, Any]:
    """Sums the evidence of the other picks near each anchor, at every node, and gives the best node.

    An anchor is its time, its channel's row, its wave, and the range of the picks that are near it.
    """
    scores, best = np.zeros(len(anchors)), np.zeros(len(anchors), np.intp)
    for i in range(len(anchors)):
        own, wave, partners = anchors[i, 1], anchors[i, 2], 0
        totals = log_prior.copy()
        for pick in range(anchors[i, 3], anchors[i, 4]):
            row, delay_s, odds = (
                rows[channels[pick]],
                np.float32((times_us[pick] - anchors[i, 0]) / US),
                log_odds[pick],
            )
            fits = False
            for block in range(0 if row < 0 or row == own else travel_s.shape[1]):
                if earliest_s[wave, row, block] < delay_s < latest_s[wave, row, block]:
                    fits, part = True, totals[block * _BLOCK :]
                    for node in range(_BLOCK):
                        misfit = travel_s[row, block, node] - travel_s[own, block, node] - delay_s
                        evidence = (
                            log_peak[row, block, node] + odds - misfit * misfit * sharpness[row, block, node]
                        )
                        part[node] += max(evidence, np.float32(0))
            partners += fits
        if partners >= _MIN_PARTNERS:
            best[i] = totals.argmax()
            scores[i] = totals[best[i]] - log_prior[best[i]]
    return scores, best


def _cells(network: Network) -> tuple[Floats, Floats, Floats]:
    """The centres, depths and widths of the octree's leaves."""
    limits, middle = network.thresholds, network.vectors.sum(axis=0, keepdims=True)
    middle = middle / np.linalg.norm(middle) if middle.any() else network.vectors[:1]
    size_km, deepest_km = (
        2 * (network.width_km + network.max_distance_km),
        min(limits.max_depth_km, MAX_DEPTH_KM),
    )
    while network.top_km + size_km < deepest_km:
        size_km *= 2
    centres_km = np.array([[0, 0, network.top_km + size_km / 2]])
    corners = np.array([[east, north, down] for east in (-1, 1) for north in (-1, 1) for down in (-1, 1)])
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
