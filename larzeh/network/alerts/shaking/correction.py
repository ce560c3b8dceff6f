"""Corrects the intensity that a source predicts by what stations have measured.

The residuals are taken as a Gaussian process: a level and a slope with distance for the whole earthquake, and
a local part that fades between stations. Its mean, given the measurements, is the correction.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from larzeh.network.alerts.forecast import CORRECTION_KM, CURVE_KM, from_line_km
from larzeh.network.alerts.intensity import MAX_INTENSITY, MIN_INTENSITY, attenuation, rupture_attenuation
from larzeh.network.alerts.shaking.footprint import Footprint, PointSource
from larzeh.network.alerts.shaking.log import Peak
from larzeh.network.alerts.shaking.rupture import Rupture
from larzeh.network.association.station_status import StationStatus
from larzeh.seismology.geometry import distance_km
from larzeh.waveforms.settings import SLOWEST_RECORD_S

# Standard deviations of the residuals' parts, in intensity units. docs/results/alerts.md scores them.
LEVEL_SD = 0.7
LEVEL = -0.3
"""The relations were made from felt reports, which run this much above intensities from peak velocity."""
SLOPE_SD = 0.2
"""For each unit that the predicted intensity differs from that at _PIVOT_KM."""
LOCAL_SD = 0.3
STATION_SD = 0.3
LONE_EXCESS = 1.0
"""How far one station's residual may stand beyond all the others'. A wrong gain then does little harm."""
MAX_MEASUREMENTS = 64
"""More would add little to the forecast, and would slow the alert on its way to a crowd."""
_PIVOT_KM = 50.0
_STEADY_S = 3
_FINEST_CELL_DEG = 0.05


class MeasuredPeak(NamedTuple):
    latitude: float
    longitude: float
    intensity: float
    """With the station's site term taken out."""
    may_be_higher: bool
    """The earthquake's peak there may be higher, as when the S wave is still to come."""
    may_be_lower: bool
    """It may be lower, as when it hardly stands out from the noise or from another earthquake."""


class ForecastCorrection(NamedTuple):
    curve_intensity: tuple[float, ...]
    """At each of CURVE_KM."""
    local: list[float]
    """For each measurement."""


def measurement(peak: Peak, footprint: Footprint, status: StationStatus, now_s: float) -> MeasuredPeak:
    """A peak is final once the station has been heard past the time of the strongest waves."""
    station, final_s = peak.station, max(footprint.peaked_s[peak.row], peak.second + _STEADY_S)
    is_final = peak.reported_s >= final_s
    if not is_final and now_s >= final_s + SLOWEST_RECORD_S:
        # It has fallen quiet, or else it has lost its link or its power.
        heard_s = status.settled_s(station.code, footprint.start_s[peak.row])
        is_final = heard_s is not None and heard_s >= final_s
    intensity = peak.intensity - station.site_term
    return MeasuredPeak(
        station.latitude, station.longitude, intensity, peak.understated or not is_final, not peak.stands_out
    )


def thinned(peaks: list[Peak], nearby: Mapping[str, float]) -> list[Peak]:
    """At most MAX_MEASUREMENTS, one to a cell of a grid. Those that are spread around them go first."""
    cell_deg = _FINEST_CELL_DEG
    if len(peaks) <= MAX_MEASUREMENTS:
        return peaks
    ranked = sorted(peaks, key=lambda peak: (-nearby.get(peak.station.code, 0), not peak.stands_out))
    places, rows = (
        np.array([(p.station.latitude, p.station.longitude) for p in ranked]),
        np.arange(len(peaks)),
    )
    while len(rows) > MAX_MEASUREMENTS:
        rows, cell_deg = np.unique(places // cell_deg @ (1e6, 1), return_index=True)[1], 1.3 * cell_deg
    return [ranked[row] for row in rows]


def correct(
    source: PointSource, measurements: list[MeasuredPeak], rupture: Rupture | None = None
) -> ForecastCorrection:
    """Distances count from the rupture, if there is one."""
    table = np.array(measurements, float).reshape(-1, len(MeasuredPeak._fields))
    latitudes, longitudes, measured = table[:, :3].T
    may_be_higher, may_be_lower = table[:, 3:].T > 0
    predicted = _predicted(
        source, rupture, from_line_km(rupture.ends if rupture else [source], latitudes, longitudes)
    )
    pivot = _predicted(source, rupture, _PIVOT_KM)
    slopes = SLOPE_SD * (predicted - pivot)
    apart_km = distance_km(latitudes[:, None], longitudes[:, None], latitudes, longitudes)
    covariance = LEVEL_SD**2 + np.outer(slopes, slopes) + LOCAL_SD**2 * np.exp(-apart_km / CORRECTION_KM)
    residuals = _without_lone_extremes(measured - predicted, may_be_higher, may_be_lower)
    weights = _weights(covariance, residuals, may_be_higher, may_be_lower)
    curve = _predicted(source, rupture, np.array(CURVE_KM))
    # The slope is not carried on beyond the farthest station.
    sloped = np.maximum(curve, predicted.min(initial=pivot)) - pivot
    curve = curve + LEVEL_SD**2 * weights.sum() + SLOPE_SD * sloped * (slopes @ weights)
    curve = np.minimum.accumulate(np.clip(curve, MIN_INTENSITY, MAX_INTENSITY))
    return ForecastCorrection(tuple(curve.round(2).tolist()), (LOCAL_SD**2 * weights).round(2).tolist())


def _predicted(source: PointSource, rupture: Rupture | None, away_km: Any) -> Any:
    """The relation for a point allows for a rupture of any direction, and so serves for its unknown part."""
    of_point = attenuation(source.magnitude, np.hypot(away_km, source.depth_km))
    if rupture is None:
        return LEVEL + of_point
    return LEVEL + of_point + rupture.share * (rupture_attenuation(source.magnitude, away_km) - of_point)


def _without_lone_extremes(residuals: Any, may_be_higher: Any, may_be_lower: Any) -> Any:
    """The source counts as a witness too, with a residual of 0, so that a first station is held as well."""
    highest = np.sort([0.0, 0.0, *residuals[~may_be_lower]])[-2]
    lowest = np.sort([0.0, 0.0, *residuals[~may_be_higher]])[1]
    return np.clip(residuals, lowest - LONE_EXCESS, highest + LONE_EXCESS)


def _weights(covariance: Any, residuals: Any, may_be_higher: Any, may_be_lower: Any) -> Any:
    """Fits the sure measurements, and with them each bound that the fit would otherwise break."""
    used = ~may_be_higher & ~may_be_lower
    while True:
        weights = np.zeros(len(residuals))
        noise = STATION_SD**2 * np.eye(used.sum())
        weights[used] = np.linalg.solve(covariance[np.ix_(used, used)] + noise, residuals[used])
        fitted = covariance @ weights
        broken = ~used & np.where(residuals > fitted, ~may_be_lower, ~may_be_higher)
        if not broken.any():
            return weights
        # The worst go first, as they may satisfy the rest.
        misfit = np.where(broken, np.abs(residuals - fitted), 0)
        used = used | (broken & (misfit >= misfit.max() / 2))
