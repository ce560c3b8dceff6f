"""Published magnitudes from the peak of the whole wave train."""

import math
from dataclasses import dataclass

WOOD_ANDERSON_GAIN = 2080.0
# The formula takes both horizontals together, which is about this much more than the larger one.
_BOTH_HORIZONTALS = 1.25


@dataclass(frozen=True)
class Attenuation:
    """ML = log10(mm) + spreading log10(R / 100) + absorption (R - 100) + base, for R in hypocentral km.

    The defaults are those of Hutton and Boore (1987) for southern California.
    """

    spreading: float = 1.110
    absorption: float = 0.00189
    base: float = 3.0

    def magnitude(self, wood_anderson_m: float, hypocentral_km: float) -> float:
        """Give ML for the peak that a Wood-Anderson seismometer with a gain of 1 shows."""
        away_km = max(hypocentral_km, 1.0)
        size = math.log10(1000 * WOOD_ANDERSON_GAIN * wood_anderson_m)
        return (
            size + self.spreading * math.log10(away_km / 100) + self.absorption * (away_km - 100) + self.base
        )


DISPLACEMENT_SPREADING = 1.73


def displacement_magnitude(displacement_m: float, hypocentral_km: float) -> float:
    """Give the Japan Meteorological Agency's classic magnitude, for displacement at periods up to 6 s."""
    size = math.log10(1e6 * _BOTH_HORIZONTALS * displacement_m)
    return size + DISPLACEMENT_SPREADING * math.log10(max(hypocentral_km, 1.0)) - 0.83
