"""Final locations of associated picks, their errors, and station corrections from their residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from larzeh.cataloguing.association.associator import Group
from larzeh.cataloguing.association.network import Calibration, Correction, Network
from larzeh.cataloguing.association.picks import US, PickArrays
from larzeh.seismology.geometry import largest_gap_deg
from larzeh.seismology.least_squares import Floats, coordinates, density, robust_weight

# The longest move at each step, as a share of the distance to the fourth station. The last are short, since
# a first arrival changes path abruptly and a fit could otherwise swing across such a place for ever.
_STEPS = (0.5, 0.5, 0.3, 0.2, 0.1, 0.05, 0.03, 0.01)
_CALIBRATION_ROUNDS = 8
# A correction from n picks is n / (n + this) of their mean residual.
_SHRINKAGE_PICKS = 1.0
_MIN_CORRECTION_PICKS = 3
_MIN_VARIANCE_LEFT = 0.02
# 68% of a Gaussian's mass in a plane lies within this many standard deviations.
_RADIUS_68 = 1.515


class Arrival(NamedTuple):
    pick: int
    """Its position among the picks."""
    residual_s: float
    correction_s: float
    weight: float
    """From 0 to 1, the highest of its earthquake."""
    distance_km: float
    azimuth_deg: float
    takeoff_deg: float
    """From straight down."""


class Origin(NamedTuple):
    time_ns: int
    latitude: float
    longitude: float
    depth_km: float
    """Below sea level."""
    major_error_km: float
    minor_error_km: float
    error_azimuth_deg: float
    """The 68% ellipse of the epicentre."""
    depth_error_km: float
    time_error_s: float
    rms_s: float
    gap_deg: float
    score: float


class Solutions:
    """Groups of picks, located together. Arrays by pick have the shape (earthquakes, P and S, stations)."""

    def __init__(self, network: Network, picks: PickArrays, groups: Sequence[Group]) -> None:
        self._network, self._groups = network, groups
        self._pick = np.full((len(groups), 2, len(network)), -1)
        for row, group in enumerate(groups):
            self._pick[row, picks.phase[group.picks], picks.station[group.picks]] = group.picks
        self._is_used = self._pick >= 0
        self._reference_us = np.array([group.time_us for group in groups])
        self._observed_s = (picks.time_us[self._pick] - self._reference_us[:, None, None]) / US
        self._pick_variance = picks.sigma_s[self._pick] ** 2
        self._stations = np.broadcast_to(np.arange(len(network)), (len(groups), len(network)))
        vectors, depth_km = np.array([g.vector for g in groups]), np.array([g.depth_km for g in groups])
        self._scale_km = network.scale_km(network.nearest(vectors, 1)[1], depth_km)
        clustering = network.clustering(vectors, depth_km, self._scale_km)
        self._variance_left = network.variance_left(self._stations, clustering)
        self._delay_s = network.delay_s(self._stations)
        self._fit = network.hypocentres(vectors, depth_km, np.zeros(len(groups)), self._stations)
        self._relocate(_STEPS)

    def origins(self) -> list[tuple[Origin, list[Arrival]]]:
        fit, (residual_s, sigma_s) = self._fit, self._misfit()
        weight = self._weight()
        # Corrections sharpen the fit, but cannot show how far the model has moved all earthquakes alike.
        unknown = np.maximum(self._variance_left, self._network.calibration.model_variance)
        variance = self._pick_variance + self._network.model_variance(fit.travel_s) * unknown
        covariance = np.linalg.inv(fit.precision(weight * sigma_s**2 / variance, 2 * self._scale_km))
        squares, axes = np.linalg.eigh(covariance[:, :2, :2])
        azimuth_deg = np.degrees(np.arctan2(fit.east_km, fit.north_km)) % 360
        takeoff_deg = np.degrees(np.arctan2(fit.by_distance, -fit.by_depth))
        columns = (
            *coordinates(fit.vectors),
            fit.depth_km - self._network.rays.datum_km,
            *(_RADIUS_68 * np.sqrt(squares[:, ::-1].T)),
            np.degrees(np.arctan2(axes[:, 0, 1], axes[:, 1, 1])) % 180,
            np.sqrt(covariance[:, 2, 2]),
            np.sqrt(covariance[:, 3, 3]),
            np.sqrt((residual_s**2).sum(axis=(1, 2)) / self._is_used.sum(axis=(1, 2))),
        )
        located = []
        for row, values in enumerate(np.array(columns).T.tolist()):
            at = phases, stations = np.nonzero(self._is_used[row])
            time_us = int(self._reference_us[row]) + round(fit.time_s[row] * US)
            gap_deg = largest_gap_deg(azimuth_deg[row, stations])
            arrivals = (
                self._pick[row][at],
                residual_s[row][at],
                self._delay_s[row][at],
                weight[row][at] / weight[row].max(),
                fit.distance_km[row, stations],
                azimuth_deg[row, stations],
                takeoff_deg[row, phases, stations],
            )
            origin = Origin(time_us * 1000, *values, gap_deg, self._groups[row].score)  # type: ignore[call-arg]
            located.append((origin, sorted(map(Arrival, *(column.tolist() for column in arrivals)))))
        return located

    def is_local(self) -> np.ndarray:
        """False for earthquakes beyond the search, and for waves that a distant source explains as well."""
        limits, fit = self._network.thresholds, self._fit
        is_within = fit.distance_km.min(axis=1) <= self._network.max_distance_km
        is_within &= fit.depth_km - self._network.rays.datum_km <= limits.max_depth_km
        residual_s, sigma_s = self._misfit()
        for row in np.flatnonzero(is_within).tolist():
            p_picks, s_picks = self._is_used[row]
            # No S follows the P of a teleseism, but for a stray pick in its coda.
            if p_picks.sum() > 3 and s_picks.sum() <= p_picks.sum() / 4:
                across_km = fit.east_km[row, p_picks], fit.north_km[row, p_picks]
                times = (
                    self._observed_s[row, 0, p_picks],
                    residual_s[row, 0, p_picks],
                    sigma_s[row, 0, p_picks],
                )
                is_within[row] = not _is_plane_wave(*across_km, *times, limits.plane_wave_km_s)
        return is_within

    def calibrate(self) -> Calibration:
        """Find corrections and hypocentres in turn, from a start with no corrections."""
        network, counts = self._network, self._is_used.sum(axis=0)
        kept = np.where(counts >= _MIN_CORRECTION_PICKS, counts / (counts + _SHRINKAGE_PICKS), 0)
        model_variance, left = self._variance_share(0), np.ones(counts.shape)
        for _ in range(_CALIBRATION_ROUNDS):
            weight = self._weight()
            totals = (weight * (self._misfit()[0] + self._delay_s)).sum(axis=0)
            delay_s = kept * totals / np.maximum(weight.sum(axis=0), 1e-12)
            self._delay_s = np.broadcast_to(delay_s, self._pick.shape)
            self._relocate(_STEPS[3:5])
            share = self._variance_share(kept.sum())
            left = share + (1 - kept) ** 2 * (1 - share)
            self._variance_left = np.broadcast_to(left, self._pick.shape)
        corrections = {
            (network.sites[station].code, "PS"[phase]): Correction(
                float(delay_s[phase, station]), int(counts[phase, station]), float(left[phase, station])
            )
            for phase, station in zip(*np.nonzero(kept), strict=True)
        }
        places = np.array([*coordinates(self._fit.vectors), self._fit.depth_km]).T.tolist()
        return Calibration(corrections, list(map(tuple, places)), model_variance)

    def _variance_share(self, corrections: float) -> float:
        """The share of the allowed model error that makes the residuals likeliest."""
        residual_s = self._misfit()[0][self._is_used]
        freedom = len(residual_s) - 4 * len(self._groups) - corrections
        if freedom < 10:
            return 1.0
        residual_s = residual_s * np.sqrt(len(residual_s) / freedom)
        model = self._network.model_variance(self._fit.travel_s)[self._is_used]
        picks, shares = self._pick_variance[self._is_used], np.geomspace(_MIN_VARIANCE_LEFT, 1, 20)
        likelihoods = [np.log(density(residual_s, np.sqrt(picks + share * model))).sum() for share in shares]
        return float(shares[np.argmax(likelihoods)])

    def _misfit(self) -> tuple[Floats, Floats]:
        fit = self._fit
        residual_s = self._observed_s - fit.time_s[:, None, None] - fit.travel_s - self._delay_s
        variance = self._pick_variance + self._network.model_variance(fit.travel_s) * self._variance_left
        return np.where(self._is_used, residual_s, 0), np.sqrt(variance)

    def _weight(self) -> Floats:
        return self._is_used * robust_weight(*self._misfit())

    def _relocate(self, steps: Sequence[float]) -> None:
        for share in steps:
            self._fit.step(self._misfit()[0], self._weight(), share * self._scale_km)


def _is_plane_wave(
    east_km: Floats, north_km: Floats, times_s: Floats, residual_s: Floats, sigma_s: Floats, least_km_s: float
) -> bool:
    design, weight = np.stack([east_km, north_km, np.ones_like(east_km)], axis=1), 1 / sigma_s
    for _ in range(4):
        wave = np.linalg.lstsq(design * weight[:, None], times_s * weight, rcond=None)[0]
        off_s = times_s - design @ wave
        weight = np.sqrt(robust_weight(off_s, sigma_s))
    advantage = np.log(density(residual_s, sigma_s) / density(off_s, sigma_s)).sum()
    # A hypocentre has one more unknown, and must earn it.
    return bool(np.hypot(*wave[:2]) * least_km_s < 1 and advantage < 3)
