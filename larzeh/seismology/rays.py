"""Ray tracing on a round Earth that is cut into thin shells of one speed each.

The Earth-flattening transform turns the shells into flat layers. There the first arrival is the direct wave
or a head wave, and the head waves of thin shells add up to the rays that turn in a gradient.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from larzeh.seismology.geometry import EARTH_RADIUS_KM
from larzeh.signal.compiled import compiled

# Rays leave at most this many radians apart, which makes a time short by at most 1 part in 9,000.
_RAY_STEP = 0.03


class Shells:
    """The rays of one phase. Shell i lies between edges i and i + 1, and rays turn only in the first few."""

    def __init__(self, edges_km: NDArray[Any], speeds_km_s: NDArray[Any], turning: int) -> None:
        radii = 1 - edges_km / EARTH_RADIUS_KM
        thickness_km = -EARTH_RADIUS_KM * np.diff(np.log(radii))[:, None]
        self._slowness = (radii[:-1] + radii[1:]) / 2 / speeds_km_s
        grazing = np.unique(np.append(self._slowness[:turning], 0))
        between = [
            high * np.cos(np.arange(_RAY_STEP, angle, _RAY_STEP))
            for high, angle in zip(grazing[1:], np.arccos(grazing[:-1] / grazing[1:]), strict=True)
            if angle > _RAY_STEP
        ]
        self._rays = np.sort(np.concatenate([grazing, *between]))
        vertical = np.sqrt(np.maximum(self._slowness[:, None] ** 2 - self._rays**2, 0))
        # The delay time and the distance that each ray gathers from the top edge down to each other edge.
        self._delay_s, self._reach_km = np.zeros((2, len(edges_km), len(self._rays)))
        np.cumsum(thickness_km * vertical, axis=0, out=self._delay_s[1:])
        vertical[vertical == 0] = np.inf
        np.cumsum(thickness_km * self._rays / vertical, axis=0, out=self._reach_km[1:])

    def times_s(
        self, sensor: int, sources: NDArray[Any], bottoms: NDArray[Any], distances_km: NDArray[Any]
    ) -> NDArray[np.float64]:
        """The times of shape (sources, distances) from some edges to another.

        Only the rays count whose deepest point is in a source's range of shells, a row of `bottoms`.
        """
        times_s = np.full((len(sources), len(distances_km)), np.inf)
        traced = (
            self._rays,
            self._rays.searchsorted(self._slowness, "right") - 1,
            self._delay_s,
            self._reach_km,
        )
        _earliest(*traced, sensor, sources, bottoms, distances_km, times_s)
        return times_s


@compiled
def _earliest(
    rays: Any,
    grazing: Any,
    delay_s: Any,
    reach_km: Any,
    sensor: int,
    sources: Any,
    bottoms: Any,
    distances_km: Any,
    times_s: Any,
) -> None:
    for row in range(len(sources)):
        upper, lower = min(sensor, sources[row]), max(sensor, sources[row])
        flattest = grazing[max(lower - 1, 0)]
        for shell in range(upper, lower):
            flattest = min(flattest, grazing[shell])
        if lower >= bottoms[row, 0]:
            # The direct wave's curve is the highest of its rays' tangents.
            ray = 0
            for column in range(len(distances_km)):
                time_s = -np.inf
                while ray <= flattest:
                    tangent_s = rays[ray] * distances_km[column] + delay_s[lower, ray] - delay_s[upper, ray]
                    if tangent_s < time_s:
                        break
                    time_s, ray = tangent_s, ray + 1
                times_s[row, column], ray = time_s, ray - 1
        for shell in range(lower, bottoms[row, 1]):
            ray = grazing[shell]
            is_faster, flattest = ray < flattest, min(flattest, ray)
            if shell != bottoms[row, 0] and not (is_faster and shell > bottoms[row, 0]):
                continue
            intercept_s = 2 * delay_s[shell, ray] - delay_s[lower, ray] - delay_s[upper, ray]
            critical_km = 2 * reach_km[shell, ray] - reach_km[lower, ray] - reach_km[upper, ray]
            for column in range(len(distances_km) - 1, -1, -1):
                time_s = rays[ray] * distances_km[column] + intercept_s
                # With no direct wave, the first head wave also stands for the distances that it cannot reach.
                is_too_near = distances_km[column] < critical_km and shell != bottoms[row, 0]
                if is_too_near or time_s > times_s[row, column]:
                    break
                times_s[row, column] = time_s
