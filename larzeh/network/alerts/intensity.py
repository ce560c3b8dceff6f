"""Predicts intensity from magnitude and distance."""

import math
from typing import Any

import numpy as np

MIN_INTENSITY, MAX_INTENSITY = 1.0, 12.0


def attenuation(magnitude: float, hypocentral_km: Any) -> Any:
    """Allen, Wald and Worden's (2012) relation for active crust. It runs on past the ends of the scale."""
    near_field_km = -0.209 + 2.042 * math.exp(magnitude - 5)
    spreading = np.log(np.maximum(np.hypot(hypocentral_km, near_field_km), 1))
    return 2.085 + 1.428 * magnitude - 1.402 * spreading + 0.078 * np.log(np.maximum(hypocentral_km, 50) / 50)


def rupture_attenuation(magnitude: float, rupture_km: Any) -> Any:
    """The same authors' relation for the distance from the nearest part of the rupture."""
    return (
        3.950 + 0.913 * magnitude - 1.107 * np.log(np.hypot(rupture_km, 1 + 0.813 * math.exp(magnitude - 5)))
    )


def intensity(magnitude: float, hypocentral_km: Any) -> Any:
    """The Modified Mercalli intensity on average ground."""
    return np.clip(attenuation(magnitude, hypocentral_km), MIN_INTENSITY, MAX_INTENSITY)
