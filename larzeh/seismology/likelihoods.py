"""How likely a residual, a depth and a distant source are, for catalogues and for the live centre.

Compiled code calls the marked functions too. Numba's cache does not notice a change to them, so clear it.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

# Residuals follow Student's t with this many degrees of freedom, so a wrong pick pulls only a little.
_FREEDOM = 5
PEAK_DENSITY = 0.3796
INFORMATION = (_FREEDOM + 1) / (_FREEDOM + 3)
"""What such a residual tells, as a share of what a Gaussian one of the same scale does."""
USUAL_DEPTH_KM, DEPTH_SPREAD_KM = 10.0, 12.0
_REWEIGHTINGS = 3


@register_jitable(error_model="numpy")
def bell(squared_sigmas: Any) -> Any:
    """The likelihood of a residual, against 1 for none."""
    base = 1 + squared_sigmas * (1 / _FREEDOM)
    return 1 / (base * base * base)


@register_jitable(error_model="numpy")
def log_bell(sigmas: Any) -> Any:
    return -(_FREEDOM + 1) / 2 * np.log1p(sigmas * sigmas / _FREEDOM)


@register_jitable(error_model="numpy")
def step(sigmas: Any) -> Any:
    """Rise smoothly from 0 to 1, as the share of a bell with long tails does."""
    return 0.5 + 0.5 * sigmas / np.sqrt(1 + sigmas * sigmas)


@register_jitable(error_model="numpy")
def density(residual_s: Any, sigma_s: Any) -> Any:
    """The probability of a residual, per second."""
    return PEAK_DENSITY * bell((residual_s / sigma_s) ** 2) / sigma_s


def robust_weight(residual_s: Any, sigma_s: Any) -> Any:
    """A pick's weight in the next step of a fit, in 1/s²."""
    return (_FREEDOM + 1) / (_FREEDOM * sigma_s**2 + residual_s**2)


@register_jitable(error_model="numpy")
def depth_prior(depth_km: Any) -> Any:
    """How common earthquakes are at a depth, against 1 at the usual one. Its tails allow any depth."""
    spread = 1 + ((depth_km - USUAL_DEPTH_KM) / DEPTH_SPREAD_KM) ** 2
    return 1 / (spread * np.sqrt(spread))


def depth_weight(depth_km: Any) -> Any:
    """That prior's weight in the next step of a fit, in 1/km²."""
    return 3 / (DEPTH_SPREAD_KM**2 + (depth_km - USUAL_DEPTH_KM) ** 2)


def fit_plane_wave(
    places_km: NDArray[Any], times_s: NDArray[Any], error_s: float, slowest_s_km: float, own: int
) -> tuple[float, NDArray[Any]]:
    """The slowness of the plane wave that best fits the first `own` picks, and the residuals of all."""
    places_km = places_km - places_km[:own].mean(axis=0)
    design, weights = np.column_stack([places_km[:own], np.ones(own)]), np.ones(own)
    for _ in range(_REWEIGHTINGS):
        slowness = np.linalg.lstsq(design * weights[:, None], times_s[:own] * weights, rcond=1e-3)[0][:2]
        slowness *= min(1, slowest_s_km / max(math.hypot(*slowness), 1e-9))
        residuals_s = times_s - places_km @ slowness
        residuals_s -= np.median(residuals_s[:own])
        weights = np.sqrt(robust_weight(residuals_s[:own], error_s))
    return math.hypot(*slowness), residuals_s
