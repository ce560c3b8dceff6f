"""A channel's gain and the shape of its response, from the stages that ObsPy reads."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from larzeh.waveforms.instruments import DERIVATIVES, Gain, Response, parse_unit

_AGREEMENT = 1.1
"""A sensitivity within this factor of its stages' product is believed."""
# No instrument has a gain in SI outside this range, so stages that give one are placeholders.
_POSSIBLE_GAIN = 1e2, 1e13
_LIST_POINTS, _LIST_FACTORS, _LIST_ERROR = 80, 6, 0.01


def gain_of(response: Any, rate_hz: float | None) -> tuple[Gain | None, float | None]:
    """Give a response's gain, and the sensitivity over its stages' product if the two disagree.

    The stages are then believed, as ObsPy believes them, unless no instrument has such a gain.
    """
    overall, stages = response.instrument_sensitivity, response.response_stages
    stage_unit = parse_unit(stages[0].input_units or "") if stages else None
    own_unit = parse_unit(overall.input_units or "") if overall else None
    if not (unit := own_unit or stage_unit):
        return None, None
    value = float(overall.value or 0) / unit[1] if overall else 0.0
    sign = -1 if value < 0 or math.prod(stage.stage_gain or 1 for stage in stages) < 0 else 1
    value, shape, ratio = abs(value), None, None
    if stage_unit:
        at_hz = float((overall and overall.frequency) or _stated_hz(stages[0]) or 0)
        shape, products = _joined(stages, DERIVATIVES[stage_unit[0]] - DERIVATIVES[unit[0]], at_hz, rate_hz)
        products = [each / stage_unit[1] for each in products if 0 < each < math.inf]
        is_whole = any("count" in (stage.output_units or "").lower() for stage in stages)
        agrees = any(1 / _AGREEMENT < value / each < _AGREEMENT for each in products)
        if is_whole and products and not agrees:
            ratio = value / products[0] if own_unit and value else None
            possible = (each for each in products if _POSSIBLE_GAIN[0] < each < _POSSIBLE_GAIN[1])
            value = next(possible, value if ratio else products[0])
    return Gain(value, unit[0], sign=sign, response=shape) if 0 < value < math.inf else None, ratio


def _stated_hz(stage: Any) -> float | None:
    return stage.stage_gain_frequency or getattr(stage, "normalization_frequency", None)


def _joined(
    stages: list[Any], derivatives: int, at_hz: float, rate_hz: float | None
) -> tuple[Response | None, list[float]]:
    """The stages' shape, and their gain at `at_hz`: with each scaled to its stated gain, and as written."""
    zeros, poles = [0j] * derivatives, [0j] * -derivatives
    scaled = written = Response(tuple(zeros), tuple(poles)).size(at_hz)
    for stage in stages:
        shape, gain = _shape(stage, rate_hz), abs(stage.stage_gain or 1)
        zeros += shape.zeros
        poles += shape.poles
        size = shape.size(at_hz)
        scaled *= gain * size / (shape.size(stage.stage_gain_frequency or 0) or size or 1)
        written *= gain * size * math.copysign(1, shape.factor)
    while 0j in zeros and 0j in poles:
        zeros.remove(0j)
        poles.remove(0j)
    sign = math.copysign(1, written)
    return _scaled(tuple(zeros), tuple(poles), sign, at_hz), [scaled, abs(written)]


@lru_cache(maxsize=1024)  # A network has few kinds of sensor, so its channels share these.
def _scaled(
    zeros: tuple[complex, ...], poles: tuple[complex, ...], sign: float, at_hz: float
) -> Response | None:
    size = Response(zeros, poles).size(at_hz)
    return Response(zeros, poles, sign / size) if size and (zeros or poles) else None


def _shape(stage: Any, rate_hz: float | None) -> Response:
    """One stage as analogue poles and zeros. A FIR filter is flat in its passband, and so has none."""
    if listed := getattr(stage, "response_list_elements", None):
        top_hz = 0.35 * (rate_hz or math.inf)
        points = {(float(each.frequency), abs(float(each.amplitude))) for each in listed}
        return _fitted(tuple(sorted(each for each in points if min(each) > 0 and each[0] < top_hz)))
    if kind := getattr(stage, "pz_transfer_function_type", None):
        roots, factor = [stage.zeros, stage.poles], float(stage.normalization_factor or 1)
    elif getattr(stage, "denominator", None):
        # Both kinds are listed from the constant term up, but a digital filter's are powers of 1 / z.
        kind, factor = stage.cf_transfer_function_type, 1.0
        step = 1 if "DIGITAL" in kind else -1
        roots = [np.roots(np.array(each, float)[::step]) for each in (stage.numerator, stage.denominator)]
    else:
        return Response((), ())
    if "DIGITAL" in kind:
        # Only roots near z = 1, such as those that take out the offset, shape the passband.
        own_hz = stage.decimation_input_sample_rate or rate_hz or 0
        zeros, poles = ([own_hz * np.log(complex(z)) for z in own if abs(z - 1) < 0.7] for own in roots)
        return (
            Response(tuple(map(complex, zeros)), tuple(map(complex, poles))) if own_hz else Response((), ())
        )
    radians = 2 * math.pi if "HERTZ" in kind else 1.0
    zeros, poles = ([complex(root) * radians for root in own] for own in roots)
    return Response(tuple(zeros), tuple(poles), factor * radians ** (len(poles) - len(zeros)))


@lru_cache(maxsize=1024)
def _fitted(points: tuple[tuple[float, float], ...]) -> Response:
    """Poles and zeros for a list of frequencies and amplitudes, added a pair at a time until they fit."""
    from scipy.optimize import least_squares

    if len(points) < 2:
        return Response((), ())
    log_hz, level = np.log(points).T
    kept = np.unique(np.searchsorted(log_hz, np.linspace(log_hz[0], log_hz[-1], _LIST_POINTS)))
    log_hz, level = log_hz[kept], level[kept]
    slope = round(float(np.interp(log_hz[0] + 0.5, log_hz, level) - level[0]) / 0.5)

    def misfit(pairs: Any, powers: list[int]) -> Any:
        """A pair is the logarithms of a corner and of a damping. Poles have the power -1, and zeros 1."""
        corners, dampings = np.reshape(pairs, (-1, 2, 1)).transpose(1, 0, 2)
        x = np.exp(log_hz - corners)
        left = level - slope * log_hz - powers @ np.log(np.hypot(1 - x * x, 2 * np.exp(dampings) * x))
        return left - left.mean()

    pairs, powers = np.zeros(0), list[int]()
    while misfit(pairs, powers).std() > _LIST_ERROR and len(powers) < min(_LIST_FACTORS, len(level) // 2):
        trials = [
            ([*pairs, corner, damping], [*powers, power])
            for corner in np.linspace(log_hz[0], log_hz[-1] + 1, 30)
            for damping in (-0.35, 1.5)
            for power in (-1, 1)
        ]
        start, powers = min(trials, key=lambda trial: misfit(*trial).std())
        bounds = np.tile([(log_hz[0] - 6, -3), (log_hz[-1] + 6, 6)], len(powers))
        pairs = least_squares(misfit, start, bounds=bounds, args=(powers,)).x
    roots = {1: [0j] * slope, -1: [0j] * -slope}
    for power, (corner_hz, damping) in zip(powers, np.exp(pairs).reshape(-1, 2).tolist(), strict=True):
        roots[power] += Response.of_seismometer(corner_hz, damping).poles
    shape = Response(tuple(roots[1]), tuple(roots[-1]))
    factor = math.exp((level - np.log(np.abs(shape.at(np.exp(log_hz))))).mean())
    return Response(shape.zeros, shape.poles, factor)
