"""Joins the readings of all stations and scales into one magnitude.

Each scale has a curve of what it reads for a given magnitude, and each saturates in its own way. The result
is the magnitude that best explains the middle station of every scale, so no one station can carry it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from larzeh.seismology.magnitudes import DISPLACEMENT_SPREADING, Scale, ScaleReading, counted

MAGNITUDES = np.arange(-3, 9.51, 0.05)
SCALES: tuple[Scale, ...] = "Mpd", "ML", "Mj"

_WIDE_HZ, _NARROW_HZ = 0.075, 3.0
_BAND_POWER = 1.25
_NEAR_KM = 60.0
_WHOLE_P_S = 4.0
_BEND = 0.35
"""A scale's saturation sets in over about this many magnitudes."""
_ML_SATURATES_AT = 5.5
_ML_GIVES_WAY = 4.0, 5.0
"""Up to the first, the magnitude is ML by definition. From the second, it is what all scales say together."""
_SMALL = 4.5
_S_HEAD_START_S = 3.0
_TAIL = 4.0
"""The degrees of freedom of Student's t, by which one scale may be wrong and the others still heard."""
_RARITY = 0.7
"""The natural logarithm of how much rarer each further magnitude is, among those that a network sees."""
_MAX_RARITY_SHIFT = 0.4
_TWO_AGREE = 0.6


@dataclass(frozen=True)
class ScaleCurves:
    """How each scale's readings depart from the magnitude. `benchmarks.alerts.magnitudes` fits these."""

    magnitude_in_one_s: float = 5.6
    magnitude_per_decade: float = 1.75
    """A wave that has been heard for 1 s shows magnitudes up to the first, and this many more in 10 s."""
    p_offset: float = 0.15
    p_loss_per_decade_s: float = 0.43
    p_loss_per_decade_km: float = 1.4
    """Beyond 60 km the first P runs in the mantle, and is weak."""
    p_loss_per_small_magnitude: float = 0.47
    """Below about M4.5, P's displacement falls faster with ML than the relations have it."""
    band_loss: float = 1.23
    band_loss_per_magnitude: float = 0.39
    """What an M5 loses in the narrowest band, and each further magnitude loses besides."""
    ml_offset: float = 0.25
    ml_loss_per_magnitude: float = 0.49
    mj_offset: float = 0.09
    rupture_km_at_magnitude_7: float = 48.0
    """Within about this distance, displacement levels off. It grows tenfold for two magnitudes."""

    def expected(self, readings: Sequence[ScaleReading], magnitudes: Any) -> Any:
        """Give what each of one scale's readings would be. `magnitudes` broadcasts against them."""
        away_km, seen_s, highpass_hz = np.array(
            [(r.hypocentral_km, r.seen_s, r.highpass_hz) for r in readings]
        ).T
        if readings[0].scale == "Mpd":
            shown = self._shown(magnitudes, seen_s)
            band = np.log(np.maximum(highpass_hz / _WIDE_HZ, 1)) / math.log(_NARROW_HZ / _WIDE_HZ)
            loss = (
                np.maximum(self.band_loss + self.band_loss_per_magnitude * (shown - 5), 0) * band**_BAND_POWER
            )
            loss += self.p_loss_per_decade_km * np.log10(np.maximum(away_km / _NEAR_KM, 1))
            loss += self.p_loss_per_small_magnitude * (_SMALL - _soft_minimum(shown, _SMALL))
            return shown + self.p_offset - loss + self.p_loss_per_decade_s * np.log10(seen_s / _WHOLE_P_S)
        shown = self._shown(magnitudes, seen_s + _S_HEAD_START_S)
        if readings[0].scale == "ML":
            excess = shown - _soft_minimum(shown, _ML_SATURATES_AT)
            return shown + self.ml_offset - self.ml_loss_per_magnitude * excess
        nearness = (
            self.rupture_km_at_magnitude_7
            * np.exp((shown - 7) * (math.log(10) / 2))
            / np.maximum(away_km, 10)
        )
        loss = DISPLACEMENT_SPREADING / 2 * np.log10(1 + nearness**2)
        return shown + self.mj_offset - loss

    def _shown(self, magnitudes: Any, seen_s: Any) -> Any:
        """A rupture that is still going on looks like the largest that would have ended by now."""
        return _soft_minimum(
            magnitudes, self.magnitude_in_one_s + self.magnitude_per_decade * np.log10(seen_s)
        )


class Scatter(NamedTuple):
    """Standard deviations of a scale's readings."""

    between_earthquakes: float
    between_stations: float


SCATTER: dict[Scale, Scatter] = {
    "Mpd": Scatter(0.33, 0.45),
    "ML": Scatter(0.3, 0.3),
    "Mj": Scatter(0.25, 0.27),
}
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
) -> Magnitude:
    """Give the likeliest magnitude, or none unless two stations have read one scale.

    A small earthquake's is its ML, as in a catalogue. The stations of `left_out` have no say, but get a
    station magnitude.
    """
    found = _likeliest([each for each in readings if each.bound != "upper"], left_out, calibration)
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


def _likeliest(
    readings: Sequence[ScaleReading], left_out: Sequence[ScaleReading], calibration: ScaleCurves
) -> Magnitude:
    by_scale = {scale: [each for each in readings if each.scale == scale] for scale in SCALES}
    fits = {
        scale: _log_likelihood(tuple(own), calibration) for scale, own in by_scale.items() if len(own) > 1
    }
    if not fits:
        return Magnitude()
    fit: Any = sum(fits.values())
    # Rarity chooses among the magnitudes that fit. It must not outweigh the long tails far below them.
    lowest = MAGNITUDES[(fit > fit.max() - 0.05).argmax()] - _MAX_RARITY_SHIFT
    total = fit - _RARITY * np.maximum(MAGNITUDES, lowest)
    best = min(max(int(total.argmax()), 1), len(total) - 2)
    before, top, after = total[best - 1 : best + 2].tolist()
    shift = min(max((before - after) / (2 * min(before - 2 * top + after, -1e-9)), -1), 1)
    value = float(MAGNITUDES[best] + shift * (MAGNITUDES[1] - MAGNITUDES[0]))
    away = np.abs(MAGNITUDES - value)
    order = away.argsort()
    within = np.exp(total[order] - total.max()).cumsum()
    uncertainty = float(away[order[within.searchsorted(0.68 * within[-1])]])
    # A scale says much if it rules out both a smaller and a larger earthquake.
    probes = np.clip([best - 10, best + 10], 0, len(total) - 1)
    leading = max(fits, key=lambda scale: 2 * fits[scale][best] - fits[scale][probes].sum())
    return Magnitude(value, uncertainty, leading, _by_station([*readings, *left_out], value, calibration))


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
    scatter = SCATTER[readings[0].scale]
    excess = np.array([each.value for each in readings]) - calibration.expected(readings, MAGNITUDES[:, None])
    is_bound = np.array([each.bound == "lower" for each in readings])
    if (~is_bound).sum() < 2:
        centre, variance = _middle(excess, scatter)
        return _log_bell(np.maximum(centre, 0), variance)
    # A lower bound counts where it lies above what the others read.
    sure, _ = _middle(excess[:, ~is_bound], scatter)
    best = int(np.abs(sure).argmin())
    return _log_bell(*_middle(excess[:, ~is_bound | (excess[best] > sure[best])], scatter))


def _middle(excess: Any, scatter: Scatter) -> tuple[Any, Any]:
    """Each row's median and its variance. Of two middle stations that disagree, the lower is believed."""
    count = excess.shape[1]
    ranked = np.sort(excess, axis=1)
    low, high = ranked[:, (count - 1) // 2], ranked[:, count // 2]
    centre = low + np.minimum(high - low, _TWO_AGREE) / 2
    variance = scatter.between_earthquakes**2 + 1.3 * scatter.between_stations**2 / count
    return centre, variance + np.maximum(high - low - _TWO_AGREE, 0) ** 2


def _log_bell(excess: Any, variance: Any) -> Any:
    return -(_TAIL + 1) / 2 * np.log1p(excess**2 / (_TAIL * variance))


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
