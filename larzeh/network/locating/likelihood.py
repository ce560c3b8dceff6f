"""One likelihood for a source, from the stations' times, silences and amplitudes, against stray picks.

No pick is assigned to a wave beforehand. A station's factor is the chance that it missed the wave, plus, for
each of its picks, how much likelier that pick is as the wave than as a stray. A source beyond the locator's
reach is scored in the same way, and is the rival that a local one must beat.

Every innermost loop runs over the sources, so that the processor takes several at once. No sum is reordered
for that, and so the width of its registers changes no result.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.seismology.likelihoods import PEAK_DENSITY, bell, step
from larzeh.seismology.travel_times import TravelTimes
from larzeh.seismology.wave_trains import CRUSTAL_P_KM_S, CRUSTAL_S_KM_S, crustal_share
from larzeh.signal.compiled import compiled

SITE = np.dtype([(name, "f8") for name in ("east", "north", "span_km", "until_s", "detection")])
"""A station on the map. It has announced its picks up to `until_s`, and its network is `span_km` wide."""
PICK = np.dtype(
    [("site", "i8"), ("is_anchor", "i8")]
    + [(name, "f8") for name in ("time_s", "early_s", "late_s", "level", "level_error", "snr_level")]
    + [(name, "f8", 2) for name in ("error_s", "weight")]
)
"""A pick's `weight` as P and as S is the chance of its label, over the rate of stray picks like it.

It may be `early_s` early or `late_s` late, besides its error. `level` is log10 of the peak acceleration, and
`snr_level` what that would be at the network's usual noise. An anchor is tried as the source's P.
"""
EAST, NORTH, DEPTH, BLUR, SLOWNESS, ORIGIN, SIZE, RANGE, ODDS = range(9)
"""The rows of a table of sources. The first five are given, and only a distant source has a slowness.

BLUR is how many km of sources a column stands for. SIZE is its P's level at 1 km, and RANGE the mean log10 of
the distance to the stations that have it. ODDS are the log odds against no source, summed over origin times.
"""

AMPLITUDE_DECAY = 2.3
"""The P wave's peak acceleration falls as the distance to this power."""
NEAR_FIELD_KM, _FAR_FIELD_KM = 8.0, 1200.0
"""It levels off within the first distance and beyond the second."""
_DECAY_ERROR = 0.5
_LEVELS = 2.5
"""Over how many powers of ten the amplitudes of P waves are spread."""
_WRONG_GAIN, _WRONG_SIZE = 0.05, 0.01
_NOISE_SPREAD = 0.7
"""Of log10 of the noise, between stations."""
_S_DETECTION, _S_DELAY_S = 0.6, 5.0
"""The share of stations with a clear P that pick a sharp S, and how much later they announce it."""
_S_FADES_S = 70.0
"""An S wave that has travelled for this long is picked half as often."""
_DEAF_NETWORK, _DEAF_DETECTION = 0.1, 0.4
"""How often many stations miss a wave together, and the share of their usual picks that they then make."""
_LEVELLING_S = 60.0
"""The model's error levels off over this time, since far waves all travel in the mantle."""
_CRUSTAL_PICKS = 0.05, 0.35
"""How late a P and an S pick may be, as a share of the time from the first wave to the crust's."""
_BLUR_S_KM = 0.03
_NEVER_S = 1e4


class Observations(NamedTuple):
    """What is known around a first P, on a map about its station and in seconds after it."""

    sites: NDArray[Any]
    sensors: NDArray[Any]
    """What `TravelTimes.sensors` gives for the sites."""
    picks: NDArray[Any]
    clear_level: float
    """The level of a P wave that a usual station picks half of the time."""
    rupture_s: float
    """How late an S may be picked, since it comes from where the rupture was strongest."""
    model_errors: tuple[float, float]
    """Of P and of S, as shares of the time that the wave takes to cross the network."""


def weigh(sources: NDArray[Any], seen: Observations, travel: TravelTimes) -> NDArray[Any]:
    """Fill in the sources' last rows. Give each pick's odds as P and as S, by pick, wave and source."""
    away_km, squares = _distances(sources, seen.sites)
    waves = np.empty((3, len(seen.sites), 2, sources.shape[1]))
    waves[0] = travel.times(away_km, sources[DEPTH], seen.sensors)[0]
    _widen(sources, seen.sites, away_km, seen.rupture_s, seen.model_errors, waves)
    ranges = np.log(squares) * np.float32(0.5 / math.log(10))
    _time(sources, seen.picks, waves)
    fits = _fit(sources, seen.picks, waves, ranges)
    _join(
        sources,
        seen.sites,
        seen.picks,
        waves,
        ranges,
        fits,
        seen.clear_level,
        _S_DETECTION / (1 + seen.rupture_s / 2),
    )
    return fits


@compiled
def _distances(sources: Any, sites: Any) -> tuple[Any, Any]:
    """Give the epicentral distances, and the squares of those by which amplitudes fall."""
    away_km = np.empty((len(sites), sources.shape[1]))
    squares = np.empty(away_km.shape, np.float32)
    for i in range(len(sites)):
        east_km, north_km = sites[i].east, sites[i].north
        for c in range(sources.shape[1]):
            square = (east_km - sources[EAST, c]) ** 2 + (north_km - sources[NORTH, c]) ** 2
            away_km[i, c] = math.sqrt(square)
            squares[i, c] = min(square + sources[DEPTH, c] ** 2 + NEAR_FIELD_KM**2, _FAR_FIELD_KM**2)
    return away_km, squares


@compiled
def _widen(sources: Any, sites: Any, away_km: Any, rupture_s: float, model_errors: Any, waves: Any) -> None:
    """Under each travel time, write the error of the model and the blur, and how much later a pick may be."""
    count = sources.shape[1]
    crustal, ray_km, blur_s = np.empty(count), np.empty(count), np.empty(count)
    for c in range(count):
        crustal[c] = 0.0 if sources[SLOWNESS, c] else crustal_share(sources[DEPTH, c])
    for i in range(len(sites)):
        span_km = sites[i].span_km
        for c in range(count):
            ray_km[c] = math.sqrt(away_km[i, c] ** 2 + sources[DEPTH, c] ** 2) + 1e-9
            # Far off, a step of the source moves all the P times alike.
            blur_s[c] = _BLUR_S_KM * sources[BLUR, c] * min(1.0, 1.5 * span_km / ray_km[c])
        for wave in range(2):
            share = model_errors[wave]
            s_km, late = 1 / (CRUSTAL_S_KM_S if wave else CRUSTAL_P_KM_S), _CRUSTAL_PICKS[wave]
            times_s, errors_s, lates_s = waves[0, i, wave], waves[1, i, wave], waves[2, i, wave]
            for c in range(count):
                crossing_s = min(ray_km[c], span_km) * s_km
                errors_s[c] = share * crossing_s / (1 + crossing_s * (1 / _LEVELLING_S)) + blur_s[c]
                errors_s[c] += wave * (0.5 * blur_s[c] + _BLUR_S_KM * sources[BLUR, c])
                lates_s[c] = late * crustal[c] * max(ray_km[c] * s_km - times_s[c], 0.0) + wave * rupture_s
                far_s = sources[SLOWNESS, c] * away_km[i, c] + wave * _NEVER_S
                times_s[c] = far_s if sources[SLOWNESS, c] else times_s[c]


@compiled
def _time(sources: Any, picks: Any, waves: Any) -> None:
    """Write the origin time that most picks share with an anchor, and its variance in place of the odds."""
    count = sources.shape[1]
    implied, precisions = np.empty((len(picks), count)), np.empty((len(picks), count))
    for j in range(len(picks)):
        site, time_s = picks[j].site, picks[j].time_s
        wave = int(picks[j].weight[1] > picks[j].weight[0] and not picks[j].is_anchor)
        own_s = picks[j].error_s[wave] + (picks[j].early_s + picks[j].late_s) / 2
        for c in range(count):
            implied[j, c] = time_s - waves[0, site, wave, c]
            precisions[j, c] = 1 / (own_s + waves[1, site, wave, c] + 0.5 * waves[2, site, wave, c]) ** 2
    best = np.full(count, -1.0)
    for anchor in range(len(picks)):
        if not picks[anchor].is_anchor:
            continue
        support, weights, total = np.zeros(count), np.zeros(count), np.zeros(count)
        for j in range(len(picks)):
            worth = math.log1p(max(picks[j].weight[0], picks[j].weight[1]))
            for c in range(count):
                fit = bell((implied[j, c] - implied[anchor, c]) ** 2 * 0.5 * precisions[j, c])
                support[c] += worth * fit
                weights[c] += fit * precisions[j, c]
                total[c] += fit * precisions[j, c] * implied[j, c]
        for c in range(count):
            sources[ORIGIN, c] = total[c] / weights[c] if support[c] > best[c] else sources[ORIGIN, c]
            sources[ODDS, c] = 1 / weights[c] if support[c] > best[c] else sources[ODDS, c]
            best[c] = max(best[c], support[c])


@compiled
def _fit(sources: Any, picks: Any, waves: Any, ranges: Any) -> Any:
    """Give each pick's odds as each wave, by its time and its level. Write the size that they share."""
    count = sources.shape[1]
    fits, origin_s = np.zeros((len(picks), 2, count)), sources[ORIGIN]
    for j in range(len(picks)):
        site, time_s = picks[j].site, picks[j].time_s
        for wave in range(2):
            weight, error_s = 2 * PEAK_DENSITY * picks[j].weight[wave], picks[j].error_s[wave]
            early_s, late_s = error_s + picks[j].early_s, error_s + picks[j].late_s
            for c in range(count if weight else 0):
                residual_s = time_s - origin_s[c] - waves[0, site, wave, c]
                before_s = early_s + waves[1, site, wave, c]
                after_s = late_s + waves[1, site, wave, c] + waves[2, site, wave, c]
                side_s = after_s if residual_s > 0 else before_s
                fits[j, wave, c] = weight * bell((residual_s / side_s) ** 2) / (before_s + after_s)
    size, snr_size, middle = sources[SIZE], np.zeros(count), sources[RANGE]
    # The mean is taken again without the stations that are far from it.
    for trust in (0.0, 1.0):
        weights, total, snr_total, range_total = (
            np.zeros(count),
            np.zeros(count),
            np.zeros(count),
            np.zeros(count),
        )
        for j in range(len(picks)):
            site, level, snr_level = picks[j].site, picks[j].level, picks[j].snr_level
            precision = 1 / picks[j].level_error ** 2
            for c in range(count if picks[j].weight[0] else 0):
                loss = AMPLITUDE_DECAY * ranges[site, c]
                agreement = bell(0.3 * (level + loss - size[c]) ** 2 * precision) if trust else 1.0
                weight = precision * agreement * fits[j, 0, c] / (1 + fits[j, 0, c]) + 1e-12
                weights[c] += weight
                total[c] += weight * (level + loss)
                snr_total[c] += weight * (snr_level + loss)
                range_total[c] += weight * ranges[site, c]
        for c in range(count):
            size[c], snr_size[c] = total[c] / weights[c], snr_total[c] / weights[c]
            middle[c] = range_total[c] / weights[c]
    for j in range(len(picks)):
        site, level, snr_level, error = (
            picks[j].site,
            picks[j].level,
            picks[j].snr_level,
            picks[j].level_error,
        )
        for c in range(count if picks[j].weight[0] and error < _LEVELS else 0):
            loss = AMPLITUDE_DECAY * ranges[site, c]
            precision = 1 / (error**2 + (_DECAY_ERROR * (ranges[site, c] - middle[c])) ** 2)
            fit = (
                _LEVELS
                * PEAK_DENSITY
                * bell((level + loss - size[c]) ** 2 * precision)
                * math.sqrt(precision)
            )
            wrong_gain = _WRONG_GAIN * bell((snr_level + loss - snr_size[c]) ** 2 * (1 / _NOISE_SPREAD**2))
            fits[j, 0, c] *= fit + wrong_gain + _WRONG_SIZE
    return fits


@compiled
def _join(
    sources: Any,
    sites: Any,
    picks: Any,
    waves: Any,
    ranges: Any,
    fits: Any,
    clear_level: float,
    s_share: float,
) -> None:
    """Multiply the stations' factors, for a network that hears as usual and for one that does not."""
    count, j = sources.shape[1], 0
    odds, usual, deaf = sources[ODDS], np.ones(count), np.ones(count)
    for c in range(count):
        odds[c] = 0.5 * math.log(2 * math.pi * odds[c])
    for i in range(len(sites)):
        as_p, as_s, as_both = np.zeros(count), np.zeros(count), np.zeros(count)
        while j < len(picks) and picks[j].site == i:
            for c in range(count):
                as_p[c] += fits[j, 0, c]
                as_s[c] += fits[j, 1, c]
                as_both[c] += fits[j, 0, c] * fits[j, 1, c]
            j += 1
        until_s, detection = sites[i].until_s, sites[i].detection
        for c in range(count):
            level = sources[SIZE, c] - AMPLITUDE_DECAY * ranges[i, c]
            is_clear = max(step((level - clear_level) * (1 / _NOISE_SPREAD)), as_p[c] / (1 + as_p[c]))
            waited_s = until_s - sources[ORIGIN, c]
            p_due = step((waited_s - waves[0, i, 0, c]) / (0.3 + waves[1, i, 0, c]))
            s_due = step(
                (waited_s - _S_DELAY_S - waves[0, i, 1, c]) / (1 + waves[1, i, 1, c] + waves[2, i, 1, c])
            )
            p_rate = detection * is_clear
            s_rate = p_rate * s_share / (1 + (waves[0, i, 1, c] * (1 / _S_FADES_S)) ** 4)
            s_factor = 1 - s_rate * s_due + s_rate * as_s[c]
            # One pick cannot be both waves.
            picked = detection * max(as_p[c] * s_factor - s_rate * as_both[c], 0.0)
            usual[c] *= (1 - p_rate * p_due) * s_factor + picked
            deaf[c] *= (1 - _DEAF_DETECTION * p_rate * p_due) * s_factor + _DEAF_DETECTION * picked
        if i % 16 == 15 or i == len(sites) - 1:
            for c in range(count):
                both = (1 - _DEAF_NETWORK) * usual[c] + _DEAF_NETWORK * deaf[c]
                odds[c] += math.log(both)
                usual[c], deaf[c] = usual[c] / both, deaf[c] / both
