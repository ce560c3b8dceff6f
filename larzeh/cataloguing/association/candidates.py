"""Moves rough origins to the picks that fit them, and gives each its log odds against chance."""

import numpy as np

from larzeh.cataloguing.association.grid import Seeds
from larzeh.cataloguing.association.network import Network
from larzeh.cataloguing.association.picks import US, PickPool, microseconds
from larzeh.seismology.least_squares import Floats
from larzeh.seismology.likelihoods import (
    DEPTH_SPREAD_KM,
    USUAL_DEPTH_KM,
    density,
    depth_prior,
    fit_plane_wave,
    robust_weight,
)
from larzeh.seismology.velocity_model import VP_OVER_VS

# The extra error allowed at each step, as a share of the time to cross a grid cell. It shrinks, so that a
# rough origin first finds its picks and then fits them.
FROM_GRID = (0.4, 0.25, 0.15, 0.08, 0.0, 0.0)
FROM_FIT = (0.0, 0.0)
# Profiles of the chance that a station picks a phase: that of P and of S near the source, and the rank in
# distance of the station at which they have halved. In a coda S is picked more often than P, and clipped or
# vertical-only records give P alone. The profile that fits best stands for the earthquake's size.
_NEAR_CHANCES = np.array([(0.85, 0.85), (0.4, 0.6), (0.8, 0.2), (0.15, 0.4)])
_HALVING_RANKS = (3, 5, 8, 14, 40, 1000)
_MAX_RESIDUAL_SIGMAS = 4.0
_STEP_SHARE = 0.5
# The log odds that a local source needs over a plane wave, for its one more unknown.
_PLANE_WAVE_ODDS, _PLANE_WAVE_PICKS = 3.0, 4
# With such log odds for both P and S, no plane wave need be tried.
_SURE_ODDS = 10.0
# The ground under the stations bends a plane wave by this much for each km between them.
_PLANE_ERROR_S_KM = 0.003
# A pick that names no branch may be a later Pg or Sg, at these odds, if that is so far behind the first wave.
_LATER_ODDS, _LATER_SIGMAS = 0.3, 1.5


class Candidates:
    """Arrays by pick have the shape (candidates, waves, stations), with the nearest stations first."""

    def __init__(
        self, network: Network, pool: PickPool, seeds: Seeds, stations: int, slack: tuple[float, ...]
    ) -> None:
        # Later arrivals that no pick names are sought only for an origin that is already fitted.
        self._waves = waves = network.named_waves + 2 * (slack == FROM_FIT)
        self._network, self._pool, self.reference_us = network, pool, seeds.reference_us
        self.stations, distance_km = network.nearest(seeds.vectors, stations)
        self._scale_km = network.scale_km(distance_km, seeds.depth_km)
        self._delay_s = network.delay_s(self.stations, waves)
        self.fit = network.hypocentres(seeds.vectors, seeds.depth_km, seeds.time_s, self.stations, waves)
        self._find_clustering()
        chance = 0.6 / (1 + (np.arange(self.stations.shape[1]) / 10) ** 2)
        cell_km = network.thresholds.grid_spacing * self._scale_km[:, None, None]
        for share in slack:
            self._match(share * cell_km * np.tile(network.travel.top_s_km, waves // 2)[:, None])
            self.fit.step(self.residual_s, self._weight(chance), _STEP_SHARE * self._scale_km)
        self._scale_km = network.scale_km(np.sort(self.fit.distance_km, axis=1), self.fit.depth_km)
        self._find_clustering()
        self._match(0.0)
        self._score()

    def seeds(self, chosen: np.ndarray) -> Seeds:
        parts = self.reference_us, self.fit.time_s, self.vectors, self.fit.depth_km
        return Seeds(*(part[chosen] for part in parts))

    def is_distant(self, row: int) -> bool:
        """Whether a plane wave from far away explains a candidate's stronger phase as well as it does.

        Such a wave is one phase, so the other's picks would be stray ones. It may have crossed only the
        stations that picked, or the whole network, where it explains more picks and must explain silences.
        """
        network, pool, limits = self._network, self._pool, self._network.thresholds
        ratios = np.array([self._ratio[row, phase::2].max(axis=0) for phase in (0, 1)])
        odds = np.log(1 + self.chance[row, :2] * (ratios - 1)).sum(axis=1)
        phase = int(odds.argmax())
        is_own, slowest_s_km = self.is_used[row, phase], VP_OVER_VS**phase / limits.plane_wave_km_s
        if is_own.sum() < _PLANE_WAVE_PICKS or odds.min() > _SURE_ODDS:
            return False
        pick = self.pick[row, phase]
        middle_us = np.full((1, 2, len(pick)), np.sort(pool.picks.time_us[pick[is_own]])[is_own.sum() // 2])
        nearest, after_s = (each[0, phase] for each in pool.nearest(self.stations[row, None], middle_us))
        others = np.flatnonzero(~is_own & (np.abs(after_s) < slowest_s_km * network.width_km))
        at, pick = np.append(np.flatnonzero(is_own), others), np.append(pick[is_own], nearest[others])
        places_km = np.column_stack([self.fit.east_km[row, at], self.fit.north_km[row, at]])
        times_s, best = (pool.picks.time_us[pick] - middle_us.item(0)) / US, -np.inf
        wide_s, silent = _PLANE_ERROR_S_KM * network.width_km, len(is_own) - len(at)
        for count, least_s, missed in ((is_own.sum(), 0, 0), (len(at), wide_s, silent + len(others))):
            sigma_s = np.maximum(np.median(self.sigma_s[row, phase, is_own]), least_s)
            off_s = fit_plane_wave(places_km[:count], times_s[:count], sigma_s, slowest_s_km, count)[1]
            evidence = np.log1p(density(off_s, sigma_s) * pool.odds_s[pick[:count]]).sum()
            best = max(best, evidence - missed * np.log(2))
        # The earthquake itself may be among those of the first pass.
        near = self.vectors[row, None], self.fit.depth_km[row, None], self._scale_km[row, None]
        prior = (1 + limits.cluster_odds * network.clustering(*near, less=1)[0]) * self._depth_prior[row]
        local = np.log1p(self._ratio[row, phase, is_own]).sum() + odds[1 - phase] + np.log(prior)
        return bool(local - best < _PLANE_WAVE_ODDS)

    def _find_clustering(self) -> None:
        self.vectors = self.fit.vectors
        self._clustering = self._network.clustering(self.vectors, self.fit.depth_km, self._scale_km)
        self._variance_left = self._network.variance_left(self.stations, self._waves, self._clustering)

    def _match(self, slack_s: Floats | float) -> None:
        predicted_s = self.fit.time_s[:, None, None] + self.fit.travel_s + self._delay_s
        self.predicted_us = self.reference_us[:, None, None] + microseconds(predicted_s)
        self.pick, self.residual_s = self._pool.nearest(self.stations, self.predicted_us)
        variance = self._network.model_variance(self.fit.travel_s) * self._variance_left
        self.sigma_s = np.sqrt(variance + self._pool.sigma_s[self.pick] ** 2 + slack_s**2)
        # How much likelier each pick is if it is this earthquake's than if it is chance.
        self._ratio = density(self.residual_s, self.sigma_s) * self._pool.odds_s[self.pick]
        self._ratio[np.abs(self.residual_s) > _MAX_RESIDUAL_SIGMAS * self.sigma_s] = 0
        if self._waves > self._network.named_waves:
            is_apart = predicted_s[:, -2:] - predicted_s[:, :2] > _LATER_SIGMAS * self.sigma_s[:, -2:]
            is_same = self.pick[:, -2:] == self.pick[:, :2]
            is_first = is_same & (self._ratio[:, :2] >= _LATER_ODDS * self._ratio[:, -2:])
            self._ratio[:, -2:] *= _LATER_ODDS * (is_apart & ~is_first)
            self._ratio[:, :2] *= ~(is_same & (self._ratio[:, -2:] > 0))

    def _belonging(self, chance: Floats) -> Floats:
        return chance * self._ratio / (1 - chance + chance * self._ratio)

    def _weight(self, chance: Floats) -> Floats:
        return self._belonging(chance) * robust_weight(self.residual_s, self.sigma_s)

    def _score(self) -> None:
        limits, rows = self._network.thresholds, np.arange(len(self.stations))
        p_ratio, s_ratio = self._ratio[:, ::2].max(axis=1), self._ratio[:, 1::2].max(axis=1)
        pair = p_ratio * s_ratio / (1 + np.minimum(p_ratio, s_ratio) / limits.second_phase_odds)
        chances = self._chances()
        p, s = chances[:, :, 0], chances[:, :, 1]
        evidence = np.log((1 - p) * (1 - s + s * s_ratio) + p * ((1 - s) * p_ratio + s * pair)).sum(axis=2)
        best = evidence.argmax(axis=0)
        self.chance = np.tile(chances[best, rows], (self._waves // 2, 1))
        self.is_used = self._belonging(self.chance) > 0.5
        # The odds are those of all the origins that fit about as well as this one.
        precision = self.fit.precision(self.fit.weighted(self._weight(self.chance)), self._scale_km)
        volume = (2 * np.pi) ** 2 / np.sqrt(np.linalg.det(precision))
        # Most of a wide cube lies under the layer in which earthquakes are.
        room_km3 = self._scale_km**2 * np.minimum(self._scale_km, 2 * DEPTH_SPREAD_KM)
        rate = limits.event_rate_per_s * (1 + limits.cluster_odds * self._clustering) / room_km3
        self._depth_prior = depth_prior(np.maximum(self.fit.depth_km, USUAL_DEPTH_KM))
        rate *= self._depth_prior
        self.score = evidence[best, rows] + np.log(volume * rate)
        is_enough = self.is_used.sum(axis=(1, 2)) >= limits.min_picks
        is_enough &= self.is_used.any(axis=1).sum(axis=1) >= limits.min_stations
        self.score[~is_enough] = -np.inf

    def _chances(self) -> Floats:
        """The chance of a pick under each profile, of shape (profiles, candidates, P and S, stations)."""
        limits, below_km = (
            self._network.thresholds,
            self.fit.depth_km[:, None] - self._network.depth_km[self.stations],
        )
        squares = self.fit.distance_km**2 + below_km**2
        # A station that picks less than its neighbours counts as further away, and a silent one as absent.
        counts = self._pool.activity(self.stations, self.predicted_us[:, 0])
        squares = squares / (counts + 1e-9) ** limits.activity_power
        ranks = np.unique(np.minimum(_HALVING_RANKS, squares.shape[1]))
        ranks = np.minimum(ranks, np.maximum((counts > 0).sum(axis=1, keepdims=True), 1))
        halving = np.take_along_axis(np.sort(squares, axis=1), ranks - 1, axis=1).T[..., None]
        halving[-1] *= 4
        falling = (counts > 0) / (1 + (squares / halving) ** limits.falloff)
        return np.concatenate([near[:, None] * falling[:, :, None] for near in _NEAR_CHANCES])
