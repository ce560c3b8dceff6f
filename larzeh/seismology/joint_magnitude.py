"""Joins the readings of all stations and scales into one magnitude.

Each scale has a curve of what it reads for a given magnitude, and each saturates in its own way. A scale's
stations share one error, and each has its own besides, which is large while little has been heard. Every
magnitude gets a probability from all of that, and the result is their median.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from larzeh.seismology.likelihoods import bell, log_bell, step
from larzeh.seismology.magnitudes import DISPLACEMENT_SPREADING, Scale, ScaleReading, counted
from larzeh.seismology.wave_trains import rupture_km
from larzeh.signal.compiled import compiled

MAGNITUDES = np.arange(-3, 9.51, 0.1)
SCALES: tuple[Scale, ...] = "Mpd", "ML", "Mj"

_WIDE_HZ, _NARROW_HZ = 0.075, 3.0
_BAND_POWER = 1.25
_NEAR_KM = 60.0
_WHOLE_P_S = 4.0
_BEND = 0.35
"""A scale's saturation sets in over about this many magnitudes."""
_ML_SATURATES_AT, _ML_NEAR_KM = 5.5, 20.0
_ML_GIVES_WAY = 4.0, 5.0
"""Up to the first, the magnitude is ML by definition. From the second, it is what all scales say together."""
_SMALL = 4.5
_S_HEAD_START_S = 2.0
SEEN_RARITY, RARITY = 0.65, 2.3
"""The natural logarithm of how much rarer each further magnitude is, among those that stand out and all."""
_GREAT = 7.2
"""From here on, each further magnitude is rarer by RARITY even among those that stand out."""
_MAX_RARITY_SHIFT = 1.0
_SHARED_ERRORS = np.linspace(-3.3, 3.3, 19)
_UNSEEN_ERROR = 0.12
"""Some ruptures grow much faster than others. This share of what is still unseen is added to that error."""
_WRONG_GAIN = 0.04
_WRONG_BY = {"ML": 1.3, "Mpd": 1.8}
_LONE_EXCESS = 0.8
"""How far one station may count above all the others, since no alert should rest on one witness."""
_LENGTH_ERROR = 0.3


@dataclass(frozen=True)
class ScaleCurves:
    """How each scale's readings depart from the magnitude. `benchmarks.alerts.magnitudes` fits these."""

    magnitude_in_one_s: float = 5.5
    magnitude_per_decade: float = 1.7
    """A wave that has been heard for 1 s shows magnitudes up to the first, and this many more in 10 s."""
    p_offset: float = 0.25
    p_loss_per_decade_s: float = 0.15
    p_loss_per_decade_km: float = 1.1
    p_loss_per_decade_both: float = 0.8
    """Beyond 60 km, or further for a deep source, the first P runs in the mantle, and is weak and slow."""
    p_loss_per_small_magnitude: float = 0.5
    """Below about M4.5, P's displacement falls faster with ML than the relations have it."""
    band_loss: float = 1.35
    band_loss_per_magnitude: float = 0.5
    """What an M5 loses in the narrowest band, and each further magnitude loses besides."""
    ml_offset: float = 0.18
    ml_loss_per_magnitude: float = 0.37
    ml_gain_at_the_source: float = 0.6
    """Hutton and Boore's curve falls too slowly over the first tens of km."""
    mj_offset: float = 0.1
    mj_gain_per_decade_km: float = 0.2
    """Far off, surface waves add to the displacement."""
    rupture_km_at_magnitude_7: float = 32.0
    """Within about this distance, displacement levels off. It grows tenfold for two magnitudes."""

    def expected(self, readings: Sequence[ScaleReading], magnitudes: Any) -> Any:
        """Give what each of one scale's readings would be. `magnitudes` broadcasts against them."""
        away_km, seen_s, highpass_hz, depth_km = np.array(
            [(r.hypocentral_km, r.seen_s, r.highpass_hz, r.depth_km) for r in readings]
        ).T
        shown = self.shown(readings, magnitudes)
        if readings[0].scale == "Mpd":
            short = np.log10(_WHOLE_P_S / seen_s)
            far = np.log10(np.maximum(away_km / np.hypot(_NEAR_KM, depth_km), 1))
            loss = np.maximum(self.band_loss + self.band_loss_per_magnitude * (shown - 5), 0) * _narrowness(
                highpass_hz
            )
            loss += self.p_loss_per_small_magnitude * (_SMALL - _soft_minimum(shown, _SMALL))
            loss += (
                self.p_loss_per_decade_km * far
                + (self.p_loss_per_decade_s + self.p_loss_per_decade_both * far) * short
            )
            return shown + self.p_offset - loss
        away_km = np.maximum(away_km, 10)
        if readings[0].scale == "ML":
            excess = shown - _soft_minimum(shown, _ML_SATURATES_AT)
            near = self.ml_gain_at_the_source * np.exp(-away_km / _ML_NEAR_KM)
            return shown + self.ml_offset + near - self.ml_loss_per_magnitude * excess
        nearness = self.rupture_km_at_magnitude_7 * np.exp((shown - 7) * (math.log(10) / 2)) / away_km
        far = self.mj_gain_per_decade_km * np.log10(away_km / 100)
        return shown + self.mj_offset + far - DISPLACEMENT_SPREADING / 2 * np.log10(1 + nearness**2)

    def shown(self, readings: Sequence[ScaleReading], magnitudes: Any) -> Any:
        """A rupture that is still going on looks like the largest that would have ended by now."""
        heard_s = np.array([r.seen_s + _S_HEAD_START_S * (r.scale != "Mpd") for r in readings])
        return _soft_minimum(
            magnitudes, self.magnitude_in_one_s + self.magnitude_per_decade * np.log10(heard_s)
        )


class Scatter(NamedTuple):
    """Standard deviations of a scale's readings."""

    between_earthquakes: float
    between_stations: float


SCATTER: dict[Scale, Scatter] = {
    "Mpd": Scatter(0.27, 0.4),
    "ML": Scatter(0.33, 0.28),
    "Mj": Scatter(0.27, 0.3),
}
_SHORT_P, _SHORT_S, _NARROW_P = Scatter(0.3, 0.5), Scatter(0.27, 0.25), 0.2
"""What is added for a tenth of a whole P wave, for an S wave that has just come, and for a narrow band."""
CALIBRATION = ScaleCurves()


class Magnitude(NamedTuple):
    value: float | None = None
    uncertainty: float | None = None
    """One standard deviation."""
    type: str | None = None
    """The scale that says most."""
    stations: dict[str, float] = {}  # noqa: RUF012 (it is never changed)


def joint_magnitude(
    readings: Sequence[ScaleReading],
    left_out: Sequence[ScaleReading] = (),
    calibration: ScaleCurves = CALIBRATION,
    rarity: float = SEEN_RARITY,
    least_length_km: float = 0.0,
) -> Magnitude:
    """Give the magnitude, or none unless two stations have read one scale.

    A small earthquake's is its ML, as in a catalogue. The stations of `left_out` have no say, but get a
    station magnitude. A rupture that is known to be long makes a small magnitude unlikely.
    """
    wrong = _wrong_gains(readings)
    left_out = [*left_out, *(each for each in readings if each.station in wrong)]
    readings = [each for each in readings if each.station not in wrong]
    found = _middle_magnitude(readings, left_out, calibration, rarity, least_length_km)
    local = [each for each in readings if each.scale == "ML"]
    if found.value is None or sum(not each.bound for each in local) < 2:
        return found
    ml: Any = plain_magnitude(local)
    share = float(np.interp(max(ml.value, found.value), _ML_GIVES_WAY, (1, 0)))
    value = found.value + share * (ml.value - found.value)
    if share < 0.5:
        return found._replace(value=value)
    own = {each.station: each.value for each in (*local, *left_out) if each.scale == "ML" and not each.bound}
    return ml._replace(value=value, stations=found.stations | own)


def _wrong_gains(readings: Sequence[ScaleReading]) -> set[str]:
    """Give the stations that one scale shows to be far off. On another there may be too few to tell."""
    found: set[str] = set()
    for scale, limit in _WRONG_BY.items():
        whole = [each for each in readings if each.scale == scale and each.bound != "upper"]
        whole = [each for each in whole if scale == "ML" or (each.seen_s > 2 and each.highpass_hz < 1)]
        sure = [each for each in whole if not each.bound]
        # The others' lower bounds can show that a station is too low, but not that it is too high.
        least = median(each.value for each in whole) - limit if len(whole) > 2 else -math.inf
        most = median(each.value for each in sure) + limit if len(sure) > 2 else math.inf
        found |= {each.station for each in sure if not least < each.value < most}
    return found


def _middle_magnitude(
    readings: Sequence[ScaleReading],
    left_out: Sequence[ScaleReading],
    calibration: ScaleCurves,
    rarity: float,
    least_length_km: float,
) -> Magnitude:
    by_scale = {scale: tuple(each for each in readings if each.scale == scale) for scale in SCALES}
    if not any(sum(each.bound != "upper" for each in own) > 1 for own in by_scale.values()):
        return Magnitude()
    fits = {scale: _log_likelihood(own, calibration) for scale, own in by_scale.items() if len(own) > 1}
    fit: Any = sum(fits.values())
    if least_length_km:
        fit = fit + np.log(step(np.log10(rupture_km(MAGNITUDES) / least_length_km) / (0.59 * _LENGTH_ERROR)))
    if sum(not each.bound for each in readings) < 2:
        rarity = RARITY
    # Rarity chooses among the magnitudes that fit. It must not outweigh the long tails far below them.
    lowest = MAGNITUDES[(fit > fit.max() - 1.5).argmax()] - _MAX_RARITY_SHIFT
    total = (
        fit - rarity * np.abs(MAGNITUDES - lowest) - (RARITY - rarity) * np.maximum(MAGNITUDES - _GREAT, 0)
    )
    shares = np.exp(total - total.max())
    below = (shares.cumsum() - shares / 2) / shares.sum()
    low, value, high = np.interp([0.16, 0.5, 0.84], below, MAGNITUDES).tolist()
    best, uncertainty = int(MAGNITUDES.searchsorted(value)), (high - low) / 2
    # A scale says much if it rules out both a smaller and a larger earthquake, and P only until S has come.
    probes = np.clip([best - 5, best + 5], 0, len(total) - 1)
    trains = [scale for scale in fits if scale != "Mpd" and sum(not r.bound for r in by_scale[scale]) > 1]
    leading = max(trains or fits, key=lambda scale: 2 * fits[scale][best] - fits[scale][probes].sum())
    stations = _by_station([*readings, *left_out], value, calibration)
    heard = [stations[code] for code in {each.station for each in readings if not each.bound}] or [value]
    return Magnitude(
        value, math.hypot(uncertainty, float(np.std(heard)) / len(heard) ** 0.5), leading, stations
    )


def plain_magnitude(readings: Sequence[ScaleReading]) -> Magnitude:
    """Give the median of one scale's readings as they are, or none with fewer than two."""
    if len(readings) < 2:
        return Magnitude()
    values, scale = [each.value for each in counted(readings)], readings[0].scale
    spread = math.hypot(
        SCATTER[scale].between_earthquakes, SCATTER[scale].between_stations / len(values) ** 0.5
    )
    return Magnitude(median(values), spread, scale, {each.station: each.value for each in readings})


@lru_cache(maxsize=16)
def _log_likelihood(readings: tuple[ScaleReading, ...], calibration: ScaleCurves) -> Any:
    """The fit of one scale's readings to each of MAGNITUDES."""
    scale, seen_s = readings[0].scale, np.array([each.seen_s for each in readings])
    if scale == "Mpd":
        errors = np.outer(_SHORT_P, np.log10(_WHOLE_P_S / seen_s))
        errors[0] += _NARROW_P * _narrowness(np.array([each.highpass_hz for each in readings]))
    else:
        errors = np.outer(_SHORT_S, 1 / (1 + seen_s / _S_HEAD_START_S))
    excess = np.array([each.value for each in readings]) - calibration.expected(readings, MAGNITUDES[:, None])
    excess = np.minimum(excess, np.partition(excess, -2, axis=1)[:, -2:-1] + _LONE_EXCESS)
    sides = np.array([{"lower": -1.0, "upper": 1.0, None: 0.0}[each.bound] for each in readings])
    shared, own = errors + np.c_[[*SCATTER[scale]]]
    unseen = MAGNITUDES[:, None] - calibration.shown(readings, MAGNITUDES[:, None])
    return _weigh(excess.T.copy(), (shared + _UNSEEN_ERROR * unseen).T.copy(), own, sides)


@compiled
def _weigh(excess: Any, shared: Any, own: Any, sides: Any) -> Any:
    """Sum the stations' likelihood over the error that they share. A bound counts only where it is broken."""
    count, total = excess.shape[1], np.zeros(excess.shape[1])
    sure = len(sides) - np.count_nonzero(sides)
    for sigmas in _SHARED_ERRORS:
        fit = np.full(count, math.exp(log_bell(sigmas)))
        for i in range(len(excess)):
            # No sum of stations is sharper than the steps of the shared error.
            precision = 1 / math.sqrt(own[i] ** 2 + sure * (0.3 * shared[i, 0]) ** 2)
            for m in range(count):
                residual = (excess[i, m] - sigmas * shared[i, m]) * precision
                likelihood = step(1 + sides[i] * residual) if sides[i] else bell(residual**2)
                fit[m] *= _WRONG_GAIN + (1 - _WRONG_GAIN) * likelihood
        for m in range(count):
            total[m] += fit[m]
    return np.log(total)


def _narrowness(highpass_hz: Any) -> Any:
    """Go from 0 for the band of the published relations to 1 for the narrowest."""
    return (np.log(np.maximum(highpass_hz / _WIDE_HZ, 1)) / math.log(_NARROW_HZ / _WIDE_HZ)) ** _BAND_POWER


def _by_station(
    readings: Sequence[ScaleReading], magnitude: float, calibration: ScaleCurves
) -> dict[str, float]:
    """Each station's magnitude: the event's, plus the mean excess of the station's sure readings."""
    excesses: dict[str, list[float]] = {}
    for scale in SCALES:
        if own := [each for each in readings if each.scale == scale and not each.bound]:
            for reading, expected in zip(own, calibration.expected(own, magnitude).tolist(), strict=True):
                excesses.setdefault(reading.station, []).append(reading.value - expected)
    return {station: magnitude + sum(each) / len(each) for station, each in excesses.items()}


def _soft_minimum(one: Any, other: Any) -> Any:
    return np.minimum(one, other) - _BEND * np.log(1 + np.exp(np.abs(one - other) / -_BEND))
