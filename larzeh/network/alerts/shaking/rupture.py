"""Fits a line to a great earthquake's shaking, as FinDer does (Böse and others 2012).

Every line through the epicentre is weighed by the stations' intensities and by the usual length for the
magnitude. The answer is the part that those lines share, so it is short while the direction is unknown.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from larzeh.network.alerts.intensity import rupture_attenuation
from larzeh.network.alerts.shaking.footprint import PointSource
from larzeh.network.messages.alert import Place
from larzeh.seismology.geometry import from_plane, to_plane_km
from larzeh.seismology.likelihoods import bell
from larzeh.seismology.wave_trains import RUPTURE_KM_S, crustal_share, rupture_km
from larzeh.signal.compiled import compiled

LEAST_MAGNITUDE = 6.5
_STRIKES = np.radians(np.arange(0, 180, 10.0))
_REACHES_KM = np.array([2.0, 10, 20, 35, 55, 80, 110, 150, 200, 270, 360])
_SHORTER_SD, _LONGER_SD = 0.3, 0.55
"""Of log10 of a rupture's length for its magnitude, which may still be far too low."""
_LEVEL_SD, _STATION_SD = 0.6, 0.7
_WITNESSES = 20
"""Neighbours share their errors, so more stations than this say no more."""
_FARTHEST_KM = 1500


class Rupture(NamedTuple):
    ends: tuple[Place, Place]
    share: float
    """How much of the rupture's length the line holds."""
    least_km: float
    """The rupture is almost surely longer than this."""


def fit_rupture(source: PointSource, measurements: Sequence[Any], now_s: float) -> Rupture | None:
    """Give the line for some `MeasuredPeak`, or None for an earthquake that is small or under the crust."""
    if source.magnitude < LEAST_MAGNITUDE or crustal_share(source.depth_km) < 0.5 or len(measurements) < 3:
        return None
    table = np.array(measurements, float)
    east_km, north_km = to_plane_km(source.latitude, source.longitude, table[:, 0], table[:, 1])
    reaches_km = _REACHES_KM[: max(_REACHES_KM.searchsorted(RUPTURE_KM_S * (now_s - source.time_s)) + 1, 2)]
    curve = rupture_attenuation(source.magnitude, np.arange(_FARTHEST_KM + 1.0))
    fits = _fits(east_km, north_km, table[:, 2:].copy(), reaches_km, curve)
    ahead_km, behind_km = reaches_km[:, None], reaches_km
    lengths_km, widths_km = ahead_km + behind_km, np.gradient(reaches_km)
    excess = np.log10(lengths_km / rupture_km(source.magnitude))
    usual = bell((excess / np.where(excess > 0, _LONGER_SD, _SHORTER_SD)) ** 2)
    shares = np.exp(fits - fits.max()) * usual * np.outer(widths_km, widths_km) / lengths_km**2
    shares /= shares.sum()
    strike = np.angle(shares.sum(axis=(1, 2)) @ np.exp(2j * _STRIKES)) / 2
    along = np.cos(_STRIKES - strike)[:, None, None]
    agreement = np.maximum(2 * along**2 - 1, 0)
    ends_km = [
        side * float((shares * agreement * np.where(side * along > 0, ahead_km, behind_km)).sum())
        for side in (1, -1)
    ]
    places = (
        from_plane(source.latitude, source.longitude, km * math.sin(strike), km * math.cos(strike))
        for km in ends_km
    )
    one, other = (Place(round(latitude, 2), round(longitude, 2)) for latitude, longitude in places)
    by_length, order = shares.sum(axis=0).ravel(), lengths_km.argsort(axis=None)
    least_km = lengths_km.flat[order[by_length[order].cumsum().searchsorted(0.1)]]
    return Rupture(
        (one, other), (ends_km[0] - ends_km[1]) / (by_length @ lengths_km.ravel()), float(least_km)
    )


@compiled
def _fits(east_km: Any, north_km: Any, peaks: Any, reaches_km: Any, curve: Any) -> Any:
    """Give the log likelihood of each strike, reach ahead and reach behind, at the level that suits it.

    A row of `peaks` holds an intensity, whether it may be higher, and whether it may be lower.
    """
    count, sizes = len(peaks), len(reaches_km)
    fits, residuals = np.empty((len(_STRIKES), sizes, sizes)), np.empty(count)
    beyond, worth = np.empty((sizes, count)), min(1.0, _WITNESSES / count)
    for strike in range(len(_STRIKES)):
        along_km = east_km * math.sin(_STRIKES[strike]) + north_km * math.cos(_STRIKES[strike])
        for reach in range(sizes):
            for i in range(count):
                short_km = min(abs(along_km[i]), reaches_km[reach])
                square = east_km[i] ** 2 + north_km[i] ** 2 - short_km * (2 * abs(along_km[i]) - short_km)
                beyond[reach, i] = peaks[i, 0] - curve[min(int(math.sqrt(max(square, 0))), _FARTHEST_KM)]
        for ahead in range(sizes):
            for behind in range(sizes):
                total, weights = 0.0, _STATION_SD**2 / _LEVEL_SD**2 / worth
                for i in range(count):
                    residuals[i] = beyond[ahead if along_km[i] > 0 else behind, i]
                    if not peaks[i, 1 if residuals[i] < 0 else 2]:
                        total, weights = total + residuals[i], weights + 1
                level, fit = total / weights, 1.0
                for i in range(count):
                    if not peaks[i, 1 if residuals[i] < level else 2]:
                        fit *= 0.01 + bell(((residuals[i] - level) / _STATION_SD) ** 2)
                fits[strike, ahead, behind] = worth * math.log(fit) - (level / _LEVEL_SD) ** 2 / 2
    return fits
