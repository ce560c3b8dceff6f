"""When an earthquake's waves pass a station: whose they are, and until when. Times count from the origin."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

CRUSTAL_P_KM_S, CRUSTAL_S_KM_S = 5.9, 3.4
"""Beyond about 100 km the strongest waves are guided by the crust at these speeds, and are not the first."""
RUPTURE_KM_S = 3.0
FADING_S = 3.5
"""How long even the smallest earthquake's waves are scattered strongly enough to make a peak."""

_SLOWEST_KM_S = 2.7
RISE_S = 1.0
_RUPTURES = 4.0


def rupture_s(magnitude: float | None) -> float:
    """Give about how long a rupture lasts: a second at M5, and ten times as long for each two units."""
    return 10 ** ((min(magnitude or 0, 9) - 5) / 2)


def rupture_km(magnitude: Any) -> Any:
    """Give a rupture's usual length, after Wells and Coppersmith (1994)."""
    return 10 ** (0.59 * magnitude - 2.44)


@register_jitable(error_model="numpy")
def crustal_share(depth_km: Any) -> Any:
    """Give the chance that a source lies in the crust, which is thicker in some places than in others."""
    return 1 / (1 + (depth_km / 50) ** 4)


def peak_s(s_s: Any, hypocentral_km: Any) -> Any:
    """Give the time by which the strongest waves of the rupture's start have come, from that of S."""
    return np.maximum(s_s, hypocentral_km / CRUSTAL_S_KM_S) + RISE_S


def fading_s(s_s: Any, hypocentral_km: Any, magnitude: float | None) -> Any:
    """Give the time after which the shaking only fades, so that a rise is another earthquake's."""
    return np.maximum(s_s, hypocentral_km / _SLOWEST_KM_S) + FADING_S + _RUPTURES * rupture_s(magnitude)
