"""How probable it is that a source lies in each cell of the locator's grid.

Every innermost loop runs over the cells, so that the processor takes several at once. No sum is reordered
for that, and so the width of its registers changes no result.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.network.locating import AMPLITUDE_DECAY, NEAR_FIELD_KM
from larzeh.seismology.likelihoods import bell, depth_prior
from larzeh.seismology.travel_times import TravelTimes
from larzeh.signal.compiled import compiled

# A cell is (asinh(distance / scale), bearing, asinh(depth / scale), size), so that one grid fits any network.
DISTANCE_SCALE_KM = 4.0
DEPTH_SCALE_KM = 8.0
EAST, NORTH, DEPTH, ORIGIN, DENSITY, MASS = range(6)
"""The rows of the scores. The density and the probability share an unknown factor."""

# Likelihoods, against 1 for a pick that fits exactly.
_FALSE_PICK = 0.03
_WRONG_PHASE = 0.05
_MISSED_PICK = 0.2
_WRONG_GAIN = 0.03
_SLOW_DECAY = 1.4
"""The power of distance by which amplitudes fall where the crust absorbs little."""
_SLOW_DECAY_SHARE = 0.25
_SWARM_KM = 25.0
_SWARM_WEIGHT = 60.0
"""How much likelier a source is at a recent epicentre than under the first station."""
_ANCHORS = 5
_LEAST_DENSITY = 1e-300


class Observations(NamedTuple):
    """What is known of a source, on a map around the first station.

    A station's row holds east, north, what `TravelTimes.sensors` gives, and seconds after the first pick.
    Then a pick has its sigma and 1 for S, and a peak has its size and error.
    """

    picks: NDArray[np.float64]
    silences: NDArray[np.float64]
    peaks: NDArray[np.float64]
    swarms: NDArray[np.float64]
    """East and north."""


def score(cells: Any, steps: Any, seen: Observations, travel: TravelTimes) -> Any:
    """Give a column of scores for each cell. `steps` are the sides of a cell of size 1."""
    scores, blurs_s = np.empty((6, len(cells))), np.empty((2, len(cells)))
    _place(cells, steps, travel.floor_km, seen.picks, scores, blurs_s)
    for weigh, rows, waves in ((_weigh_picks, seen.picks, 2), (_weigh_silences, seen.silences, 1)):
        times_s = travel.times(_distances_km(scores, rows), scores[DEPTH], rows[:, None, 2:4].copy(), waves)
        weigh(scores, blurs_s, rows, times_s[0])
    _weigh_peaks(scores, seen.peaks)
    _weigh_prior(scores, seen.swarms)
    return scores


@compiled
def _place(cells: Any, steps: Any, floor_km: float, picks: Any, scores: Any, blurs_s: Any) -> None:
    """Write each cell's place, its volume as its mass, and what its size adds to P and S errors."""
    aperture_km = 1.0
    for i in range(len(picks)):
        aperture_km = max(aperture_km, math.hypot(picks[i, 0], picks[i, 1]))
    for c in range(len(cells)):
        out, down = math.exp(cells[c, 0]), math.exp(cells[c, 2])
        reach_km, depth_km = DISTANCE_SCALE_KM * (out - 1 / out) / 2, DEPTH_SCALE_KM * (down - 1 / down) / 2
        long_km = DISTANCE_SCALE_KM * (out + 1 / out) / 2 * steps[0] * cells[c, 3]
        wide_km = reach_km * steps[1] * cells[c, 3]
        tall_km = DEPTH_SCALE_KM * (down + 1 / down) / 2 * steps[2] * cells[c, 3]
        scores[EAST, c], scores[NORTH, c] = reach_km * math.sin(cells[c, 1]), reach_km * math.cos(cells[c, 1])
        scores[DEPTH, c], scores[DENSITY, c], scores[MASS, c] = (
            floor_km + depth_km,
            1,
            long_km * wide_km * tall_km,
        )
        # A large cell may hold the source though its centre fits badly, so its size widens every error.
        size_km = math.sqrt(long_km**2 + wide_km**2 + 0.3 * tall_km**2)
        blurs_s[0, c] = 0.03 * size_km * min(1.0, 1.5 * aperture_km / math.sqrt(reach_km**2 + depth_km**2))
        blurs_s[1, c] = 1.5 * blurs_s[0, c] + 0.03 * size_km


@compiled
def _distances_km(scores: Any, stations: Any) -> Any:
    distances_km = np.empty((len(stations), scores.shape[1]))
    for i in range(len(stations)):
        east_km, north_km = stations[i, 0], stations[i, 1]
        for c in range(scores.shape[1]):
            distances_km[i, c] = math.sqrt(
                (east_km - scores[EAST, c]) ** 2 + (north_km - scores[NORTH, c]) ** 2
            )
    return distances_km


@compiled
def _weigh_picks(scores: Any, blurs_s: Any, picks: Any, times_s: Any) -> None:
    """Write each cell's origin time, and multiply its density by the likelihood of the picks."""
    count = scores.shape[1]
    implied, precisions = np.empty((len(picks), count)), np.empty((len(picks), count))
    for i in range(len(picks)):
        time_s, variance, phase = picks[i, 4], picks[i, 5] ** 2, int(picks[i, 6])
        for c in range(count):
            implied[i, c] = time_s - times_s[i, phase, c]
            precisions[i, c] = 1 / (variance + blurs_s[phase, c] ** 2)
    origin_s, likelihood = scores[ORIGIN], scores[DENSITY]
    _agree(implied, precisions, origin_s)
    for i in range(len(picks)):
        time_s, sigma_s, phase = picks[i, 4], picks[i, 5], int(picks[i, 6])
        for c in range(count):
            fit = max(
                bell((time_s - times_s[i, phase, c] - origin_s[c]) ** 2 * precisions[i, c]),
                _WRONG_PHASE
                * bell((time_s - times_s[i, 1 - phase, c] - origin_s[c]) ** 2 * precisions[i, c]),
            )
            likelihood[c] *= _FALSE_PICK + fit * sigma_s * math.sqrt(precisions[i, c])


@compiled
def _agree(implied: Any, precisions: Any, origin_s: Any) -> None:
    """Write the mean of the largest group of origin times that agree."""
    picks, count = implied.shape
    best = np.zeros(count)
    for anchor in range(0, picks, max(1, picks // _ANCHORS)):
        support, weights, total = np.zeros(count), np.zeros(count), np.zeros(count)
        for i in range(picks):
            for c in range(count):
                fit = bell((implied[i, c] - implied[anchor, c]) ** 2 * 0.5 * precisions[i, c])
                support[c] += fit
                weights[c] += fit * precisions[i, c]
                total[c] += fit * precisions[i, c] * implied[i, c]
        for c in range(count):
            origin_s[c] = total[c] / weights[c] if support[c] > best[c] else origin_s[c]
            best[c] = max(best[c], support[c])


@compiled
def _weigh_silences(scores: Any, blurs_s: Any, silences: Any, times_s: Any) -> None:
    likelihood = scores[DENSITY]
    for i in range(len(silences)):
        until_s = silences[i, 4]
        for c in range(len(likelihood)):
            overdue_s = max(until_s - times_s[i, 0, c] - scores[ORIGIN, c], 0.0)
            fit = bell(overdue_s**2 / (0.1 + blurs_s[0, c] ** 2))
            likelihood[c] *= _MISSED_PICK + (1 - _MISSED_PICK) * fit


@compiled
def _weigh_peaks(scores: Any, peaks: Any) -> None:
    """By the likelihood of the amplitudes' ratios, for a source of whatever size fits them."""
    if not len(peaks):
        return
    count = scores.shape[1]
    spreading, total = np.empty((len(peaks), count)), np.zeros(count)
    for i in range(len(peaks)):
        for c in range(count):
            squared = (peaks[i, 0] - scores[EAST, c]) ** 2 + (peaks[i, 1] - scores[NORTH, c]) ** 2
            spreading[i, c] = math.log(squared + scores[DEPTH, c] ** 2 + NEAR_FIELD_KM**2) / math.log(100)
    for decay, share in ((AMPLITUDE_DECAY, 1 - _SLOW_DECAY_SHARE), (_SLOW_DECAY, _SLOW_DECAY_SHARE)):
        size, weights, shift, fit = np.zeros(count), np.zeros(count), np.zeros(count), np.empty(count)
        for i in range(len(peaks)):
            for c in range(count):
                size[c] += (peaks[i, 5] + decay * spreading[i, c]) * (1 / len(peaks))
        # The mean is taken again without the stations that are far from it.
        for i in range(len(peaks)):
            peak, precision = peaks[i, 5], 0.5 / peaks[i, 6] ** 2
            for c in range(count):
                residual = peak + decay * spreading[i, c] - size[c]
                weight = bell(residual**2 * precision)
                weights[c] += weight
                shift[c] += weight * residual
        for c in range(count):
            size[c], fit[c] = size[c] + shift[c] / weights[c], share
        for i in range(len(peaks)):
            peak, precision = peaks[i, 5], 1 / peaks[i, 6] ** 2
            for c in range(count):
                fit[c] *= _WRONG_GAIN + bell((peak + decay * spreading[i, c] - size[c]) ** 2 * precision)
        for c in range(count):
            total[c] += fit[c]
    for c in range(count):
        scores[DENSITY, c] *= total[c]


@compiled
def _weigh_prior(scores: Any, swarms: Any) -> None:
    """Before the picks, a source is likelier near the first station and in the crust.

    A source further off must be larger to be picked, and is rarer by about the distance to the 1.5.
    """
    count = scores.shape[1]
    prior, shallow = np.empty(count), np.empty(count)
    for c in range(count):
        squared = scores[EAST, c] ** 2 + scores[NORTH, c] ** 2
        spread = math.sqrt(1 + squared / 15**2)
        usual = depth_prior(scores[DEPTH, c])
        prior[c] = usual / (spread * math.sqrt(spread) * (1 + squared / 150**2))
        shallow[c] = usual * math.sqrt(usual * math.sqrt(usual))
    for i in range(len(swarms)):
        east_km, north_km = swarms[i, 0], swarms[i, 1]
        for c in range(count):
            squared = ((east_km - scores[EAST, c]) ** 2 + (north_km - scores[NORTH, c]) ** 2) / _SWARM_KM**2
            prior[c] += _SWARM_WEIGHT * shallow[c] / (len(swarms) * (1 + squared) ** 3)
    for c in range(count):
        scores[DENSITY, c] = scores[DENSITY, c] * prior[c] + _LEAST_DENSITY
        scores[MASS, c] *= scores[DENSITY, c]
