"""Final locations of associated picks, and their errors."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np

from larzeh.cataloguing.association.associator import Group
from larzeh.cataloguing.association.network import SPEEDS, Network
from larzeh.cataloguing.association.picks import US, PickArrays
from larzeh.seismology.geometry import EARTH_RADIUS_KM, largest_gap_deg
from larzeh.seismology.least_squares import Floats, Hypocentres, coordinates
from larzeh.seismology.likelihoods import (
    INFORMATION,
    depth_prior,
    depth_weight,
    log_bell,
    robust_weight,
)
from larzeh.seismology.records import Arrival, Origin
from larzeh.seismology.travel_times import MAX_DEPTH_KM, Slowing

# The longest move at each step, as a share of the distance to the fourth station. The last are short, since
# a first arrival changes path abruptly and a fit could otherwise swing across such a place for ever.
_STEPS = (0.5, 0.3, 0.15, 0.07, 0.03, 0.01)
# 68% of a Gaussian's mass in a plane lies within this many standard deviations.
_RADIUS_68 = 1.515
# Student's t holds 68% within one stated error if its scale is this share of it.
_STATED_SCALE = 0.9
# So many depths are tried above the first fit, and as many below. The misfit between them is interpolated.
_TRIAL_DEPTHS, _BETWEEN = 7, (np.arange(8)[:, None] + 0.5) / 8
# The log odds against a source above the sensors around it, where a mine may have rock but most have air.
_AIR_ODDS = 4.0
_TRIAL_SLOWING, _TRIAL_CONTRAST = 0.04, 0.2
# A crust is rough if its paths' errors have this share of the variance that the thresholds allow for.
_ROUGH_CRUST = 0.3
# The ground right under the stations explains corrections up to this share. Of the rest, so much is wider.
_USUAL_CORRECTIONS, _WIDE_SHARE = 0.6, 0.25
# The part of a path's error that its P and S have in common, and that adds to their own.
_SAME_PATH = 0.8
_FIXED_PRECISION = 1e12


class Solutions:
    """Groups of picks, located together. Arrays by pick have the shape (earthquakes, waves, stations).

    An earthquake's stations are those that picked it. Rough solutions try no other depths, and lack errors.
    Fixed ones stay at their groups' depths.
    """

    def __init__(
        self,
        network: Network,
        picks: PickArrays,
        groups: Sequence[Group],
        is_rough: bool = False,
        is_fixed: bool = False,
    ) -> None:
        self._is_fixed, is_rough = is_fixed, is_rough or is_fixed
        self.network, self._groups, waves = network, groups, 2 * len(network.branches)
        listed = [np.unique(picks.station[group.picks], return_inverse=True) for group in groups]
        self.stations = np.empty((len(groups), max(len(own) for own, _ in listed)), np.intp)
        self._pick = np.full((len(groups), waves, self.stations.shape[1]), -1)
        for row, (group, (own, column)) in enumerate(zip(groups, listed, strict=True)):
            self.stations[row], self._pick[row, group.waves, column] = own[0], group.picks
            self.stations[row, : len(own)] = own
        self.is_used = self._pick >= 0
        self._reference_us = np.array([group.time_us for group in groups])
        self.delay_s, is_stated = network.delay_s(self.stations, waves), picks.is_stated[self._pick]
        self._observed_s = (picks.time_us[self._pick] - self._reference_us[:, None, None]) / US - self.delay_s
        self.stated_variance = is_stated * (_STATED_SCALE * picks.sigma_s[self._pick]) ** 2
        self.usual_variance = ~is_stated * picks.sigma_s[self._pick] ** 2
        vectors, depth_km = np.array([g.vector for g in groups]), np.array([g.depth_km for g in groups])
        self.scale_km = network.scale_km(network.nearest(vectors, 1)[1], depth_km)
        self.fit = fit = network.hypocentres(vectors, depth_km, np.zeros(len(groups)), self.stations, waves)
        known, foreign = (
            network.calibration,
            np.maximum(1 - 2 * network.clustering(vectors, depth_km, self.scale_km), 0),
        )
        self._path_share = known.path_variance + known.foreign_variance * foreign[:, None, None]
        # A later pick that names no branch may be anything in the coda.
        self._path_share = self._path_share + (np.arange(waves)[:, None] >= network.named_waves)
        is_near = fit.distance_km <= np.maximum(2 * self.scale_km, fit.distance_km.min(axis=1))[:, None]
        self._ground_km = np.where(is_near, network.depth_km[self.stations], np.inf).min(axis=1)
        # Level sensors cannot tell a source from its mirror image, so the fit starts from the lower one.
        start_km = depth_km if is_rough else self._ground_km + np.abs(depth_km - self._ground_km)
        fit.top_km = np.where(start_km < self._ground_km, network.top_km, self._ground_km)
        self._move(fit, 0.5, start_km)
        for share in _STEPS:
            self._move(fit, share, depth_km if is_fixed else None)
        if not is_rough:
            self._depths_km, self._likelihood, self._posterior = self._try_depths()

    def groups(self) -> list[Group]:
        """The same groups, with the origins that they now have."""
        times_us = self._reference_us + np.rint(self.fit.time_s * US).astype(np.int64)
        moved = zip(
            self._groups, times_us.tolist(), self.fit.vectors, self.fit.depth_km.tolist(), strict=True
        )
        return [group._replace(time_us=t, vector=vector, depth_km=z) for group, t, vector, z in moved]

    def misfit(self, fit: Hypocentres) -> tuple[Floats, Floats]:
        """The residuals, and the errors that they are expected to have."""
        variance = self.stated_variance + self.usual_variance * self.network.calibration.pick_variance
        variance += self.network.model_variance(self.fit.travel_s) * self._path_share
        return self.is_used * (self._observed_s - fit.time_s[:, None, None] - fit.travel_s), np.sqrt(variance)

    def log_likelihood(self) -> Floats:
        residual_s, sigma_s = self.misfit(self.fit)
        of_picks = self.is_used * (log_bell(residual_s / sigma_s) - np.log(sigma_s))
        return of_picks.sum(axis=(1, 2)) + np.log(depth_prior(self.fit.depth_km))

    def weight(self) -> Floats:
        """What each pick tells, in 1/s²."""
        return INFORMATION * self.is_used * robust_weight(*self.misfit(self.fit))

    def by_slowing(self) -> Floats:
        """The change of each time with the parts of a `Slowing`, along a new last axis."""
        trials = Slowing(), Slowing(crust=_TRIAL_SLOWING), Slowing(contrast=_TRIAL_CONTRAST)
        plain, slower, evener = (np.log(self.fit.times_in(self.network.slowed(each))[0]) for each in trials)
        in_crust, is_s = (slower - plain) / _TRIAL_SLOWING, np.arange(plain.shape[1])[:, None] % 2
        shares = np.broadcast_arrays(in_crust, 1 - in_crust, is_s, (evener - plain) / _TRIAL_CONTRAST)
        return self.fit.travel_s[..., None] * np.stack(shares, axis=-1)

    def origins(self) -> list[tuple[Origin, list[Arrival]]]:
        fit, residual_s, weight = self.fit, self.misfit(self.fit)[0], self.weight()
        covariance, is_constrained = self._errors()
        squares, axes = np.linalg.eigh(covariance[:, :2, :2])
        azimuth_deg = np.degrees(np.arctan2(fit.east_km, fit.north_km)) % 360
        radius = 1 - fit.depth_km[:, None, None] / EARTH_RADIUS_KM
        takeoff_deg = np.degrees(np.arctan2(fit.by_distance / radius, -fit.by_depth))
        columns = (
            *coordinates(fit.vectors),
            fit.depth_km,
            *(_RADIUS_68 * np.sqrt(squares[:, ::-1].T)),
            np.degrees(np.arctan2(axes[:, 0, 1], axes[:, 1, 1])) % 180,
            np.sqrt(covariance[:, 2, 2]),
            np.sqrt(covariance[:, 3, 3]),
            np.sqrt((residual_s**2).sum(axis=(1, 2)) / self.is_used.sum(axis=(1, 2))),
        )
        located = []
        for row, (group, values) in enumerate(zip(self.groups(), np.array(columns).T.tolist(), strict=True)):
            at = waves, stations = np.nonzero(self.is_used[row])
            values += [largest_gap_deg(azimuth_deg[row, stations]), group.score]
            values += [bool(is_constrained[row]), self._is_fixed]
            arrivals = (
                self._pick[row][at],
                residual_s[row][at],
                self.delay_s[row][at],
                weight[row][at] / weight[row].max(),
                fit.distance_km[row, stations],
                azimuth_deg[row, stations],
                takeoff_deg[row, waves, stations],
                np.take(self.network.branches, waves // 2),
            )
            origin = Origin(group.time_us * 1000, *values)
            located.append((origin, sorted(map(Arrival, *(column.tolist() for column in arrivals)))))
        return located

    def is_local(self) -> np.ndarray:
        """False for earthquakes beyond the search."""
        is_near = self.fit.distance_km.min(axis=1) <= self.network.max_distance_km
        return is_near & (self.fit.depth_km <= self.network.thresholds.max_depth_km)

    def _move(self, fit: Hypocentres, share: float, depth_km: Floats | None = None) -> None:
        residual_s, sigma_s = self.misfit(fit)
        fit.step(
            residual_s, self.is_used * robust_weight(residual_s, sigma_s), share * self.scale_km, depth_km
        )

    def _try_depths(self) -> tuple[Floats, Floats, Floats]:
        """Move to the likeliest depth. Give many depths in order, with their likelihoods and posteriors.

        Layers and the ground make that likelihood far from a Gaussian, and often give it several peaks.
        """
        fit, tried, rows = self.fit, [], np.arange(len(self.stations))
        error_km = np.linalg.inv(fit.precision(fit.weighted(self.weight()), self.scale_km))[:, 2, 2] ** 0.5
        offsets_km = np.geomspace(np.minimum(error_km, 0.1 * self.scale_km), 2 * self.scale_km, _TRIAL_DEPTHS)
        for signed_km in (-offsets_km, 0 * offsets_km[:1], offsets_km):
            trial = copy.copy(fit)
            for depth_km in np.clip(fit.depth_km + signed_km, self.network.top_km, MAX_DEPTH_KM):
                self._move(trial, 1, depth_km)
                self._move(trial, 1, depth_km)
                misfit = -log_bell(np.divide(*self.misfit(trial))).sum(axis=(1, 2))
                tried.append((depth_km, misfit + _AIR_ODDS * (depth_km < self._ground_km)))
        depths_km, misfits = np.swapaxes(tried[_TRIAL_DEPTHS - 1 :: -1] + tried[_TRIAL_DEPTHS:], 0, 1)
        odds = partial(self.network.depth_odds, copy.copy(fit), self.scale_km)
        best_km = depths_km[(misfits - np.log(odds(depths_km))).argmin(axis=0), rows]
        fit.top_km = np.where(best_km < self._ground_km, self.network.top_km, self._ground_km)
        for share, depth_km in ((1, best_km), (1, best_km), *((share, None) for share in _STEPS[2:])):
            self._move(fit, share, depth_km)
        # The root of a Gaussian's misfit is straight, so that is what is interpolated.
        thickness_km = np.diff(depths_km, axis=0).repeat(len(_BETWEEN), axis=0) + 1e-12
        depths_km, roots = (
            (each[:-1, None] + _BETWEEN * np.diff(each, axis=0)[:, None]).reshape(thickness_km.shape)
            for each in (depths_km, np.sqrt(misfits - misfits.min(axis=0)))
        )
        likelihood = np.exp(roots.min(axis=0) ** 2 - roots**2) * thickness_km
        # A peak at the very edge of what is likely, as against the ground, gives way to the median.
        posterior = likelihood * odds(depths_km)
        low_km, middle_km, high_km = (_quantile(depths_km, posterior, share) for share in (0.1, 0.5, 0.9))
        depth_km = np.where((low_km <= fit.depth_km) & (fit.depth_km <= high_km), fit.depth_km, middle_km)
        self._move(fit, 1, depth_km)
        self._move(fit, 0.1, depth_km)
        return depths_km, likelihood, posterior

    def _errors(self) -> tuple[Floats, np.ndarray]:
        """The covariance of east, north, depth and time, and whether the picks fix the depth."""
        fit, weighted = self.fit, self.fit.weighted(self.weight())
        precision = fit.precision(weighted, 2 * self.scale_km)
        precision[:, 2, 2] += self._is_fixed * _FIXED_PRECISION
        covariance = np.linalg.inv(precision)
        shifts = self._shared_shifts(covariance @ weighted)
        shared = shifts @ shifts.swapaxes(1, 2)
        if self._is_fixed:
            return covariance + shared, np.zeros(len(shared), bool)
        error_km, unaided_km = (
            _quantile(np.abs(self._depths_km - fit.depth_km), weights, 0.68)
            for weights in (self._posterior, self._likelihood)
        )
        with_depth, extra = covariance[:, 2] / covariance[:, 2, 2:3], error_km**2 - covariance[:, 2, 2]
        covariance += extra[:, None, None] * with_depth[:, None] * with_depth[..., None]
        allowed = np.minimum(1 / depth_weight(fit.depth_km), (self.scale_km / 2) ** 2)
        return covariance + shared, unaided_km**2 + shared[:, 2, 2] < allowed

    def _shared_shifts(self, gain: Floats) -> Floats:
        """How far errors that several picks share move an origin, given how far each pick's would."""
        fit, network, (count, waves, _) = self.fit, self.network, self.is_used.shape
        draws = (
            network.calibration.draws or np.eye(SPEEDS + 2 * len(network), SPEEDS) * network.slowing_errors
        )
        channels = SPEEDS + np.arange(waves)[:, None] % 2 * len(network) + self.stations[:, None]
        fitted_s = self.by_slowing() @ draws[:SPEEDS] + np.take(draws, channels, axis=0)
        paths_s = np.sqrt(network.model_variance(fit.travel_s) * self._path_share)
        # No residual shows structure that is wider than the network, but a rough crust has more of it.
        # Around a cluster, the corrections have taken up what shows how rough it is.
        excess = network.calibration.foreign_variance - _USUAL_CORRECTIONS
        rough = np.maximum(self._path_share, _WIDE_SHARE * excess)
        wide = network.model_variance(fit.travel_s) * rough * np.minimum(rough / _ROUGH_CRUST, 1)
        wide_s = np.sqrt(wide).reshape(count, 1, -1)
        rays = fit.jacobian[:, :3] / (np.linalg.norm(fit.jacobian[:, :3], axis=1, keepdims=True) + 1e-9)
        # The waves to one station cross the same rock.
        by_station = _SAME_PATH * (gain.reshape(count, 4, waves, -1) * paths_s[:, None]).sum(axis=2)
        errors_s = fitted_s.reshape(count, gain.shape[2], -1), (wide_s * rays).swapaxes(1, 2)
        return np.concatenate([gain @ np.concatenate(errors_s, axis=2), by_station], axis=2)


def _quantile(values: Floats, weights: Floats, share: float) -> Floats:
    """Of each column."""
    order, columns = values.argsort(axis=0), np.arange(values.shape[1])
    held = weights[order, columns].cumsum(axis=0)
    return values[order[(held < share * held[-1]).sum(axis=0), columns], columns]
