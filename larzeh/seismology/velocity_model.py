"""A layered velocity model, read from a table."""

import itertools
import logging
import math
import os
import re
from collections.abc import Sequence

from larzeh.errors import InputError, UsageError
from larzeh.seismology.geometry import EARTH_RADIUS_KM
from larzeh.seismology.travel_times import Layer, check_layers
from larzeh.tables.rows import Row, Table, read_table

VP_OVER_VS = 1.73
"""The ratio of a Poisson solid, for layers that give no S speed."""

_CORE_KM = 2800
_SLOWEST_VP_KM_S = {20: 4.5, 100: 7.3, 800: 9.0}
"""No rock is slower below each of these depths in km, down to the core."""
_ALIASES = {
    "depth_km": ["depth", "top", "top_km", "top_depth", "depth_top", "depth_to_top", "layer_top", "?z"],
    "vp_km_s": ["vp", "p_velocity", "p_wave_velocity", "p_speed", "velocity_p", "pvel", "alpha"],
    "vs_km_s": ["vs", "s_velocity", "s_wave_velocity", "s_speed", "velocity_s", "svel", "beta"],
    "vp_over_vs": ["vp_vs", "vp_vs_ratio", "vp_to_vs", "ratio_vp_vs", "?ratio"],
    "vs_over_vp": ["vs_vp", "vs_vp_ratio"],
    "vp_gradient": ["vp_grad", "p_gradient", "gradient_vp", "gradient"],
    "vs_gradient": ["vs_grad", "s_gradient", "gradient_vs"],
    "poisson": ["poisson_ratio", "poissons_ratio"],
}

log = logging.getLogger(__name__)


def read_layers(path: str | os.PathLike[str]) -> tuple[Layer, ...]:
    """Layers from a table with the depth of each one's top, vp and, if known, vs or a ratio that gives it."""
    table = read_table(path, ["depth_km", "vp_km_s"], _ALIASES)
    has_ratio = {"vp_over_vs", "vs_over_vp", "poisson"} & set(table.columns)
    table.warn_of_unknown(**{} if has_ratio else {"vs_km_s": f"vs is vp / {VP_OVER_VS}"})
    _settle_depth_unit(table)
    rows = [
        layer_of(
            row.number("depth_km", -10, EARTH_RADIUS_KM),
            row.number("vp_km_s"),
            _vs_km_s(row),
            *(row.number(name) if row.has(name) else None for name in ("vp_gradient", "vs_gradient")),
        )
        for row in table
    ]
    try:
        return model_of(rows)
    except UsageError as error:
        raise InputError(f"{path}: {error}") from error


def _settle_depth_unit(table: Table) -> None:
    """Depths with no unit are km, unless the speeds show that they cannot be."""
    if table.scales["depth_km"] != 1 or re.search("(?i)km|kilom", table.typed["depth_km"]):
        return
    rows = [(row, row.number("depth_km"), row.number("vp_km_s")) for row in table if row.number("depth_km")]
    too_deep = [
        row
        for row, depth, vp in rows
        if not -10 <= depth <= EARTH_RADIUS_KM
        or any(top <= depth <= _CORE_KM and vp < least for top, least in _SLOWEST_VP_KM_S.items())
    ]
    if too_deep and len(rows) > 1 and all(abs(depth) >= 100 for _, depth, _ in rows):
        log.warning("%s: the depths are too great for km, so they are taken as metres", table.source)
        table.scales["depth_km"] = 1e-3
    elif too_deep:
        cause = f"vp {too_deep[0].text('vp_km_s')} is unlikely at {too_deep[0].text('depth_km')} km"
        raise too_deep[0].error(f"{cause}, so the depths may be metres; name the column depth_m or depth_km")


def layer_of(
    depth_km: float,
    vp_km_s: float,
    vs_km_s: float | None = None,
    vp_gradient: float | None = None,
    vs_gradient: float | None = None,
) -> Layer:
    """What is not given of the S speed follows from the P speed."""
    vs_km_s, vp_gradient = vp_km_s / VP_OVER_VS if vs_km_s is None else vs_km_s, vp_gradient or 0.0
    in_step = vp_gradient and vp_km_s and vp_gradient * vs_km_s / vp_km_s
    return Layer(depth_km, vp_km_s, vs_km_s, vp_gradient, in_step if vs_gradient is None else vs_gradient)


def model_of(rows: Sequence[Layer]) -> tuple[Layer, ...]:
    """Rows that give a depth twice are, as in TauP's files, points between which speeds change evenly."""
    pairs = list(itertools.pairwise(rows))
    if any(top.depth_km == bottom.depth_km and top != bottom for top, bottom in pairs):
        rows = [
            Layer(*top[:3], *((bottom[speed] - top[speed]) / (bottom[0] - top[0]) for speed in (1, 2)))
            for top, bottom in pairs
            if top.depth_km != bottom.depth_km
        ] + [rows[-1]]
    # No local ray reaches the core, where a whole Earth's model has no S speed.
    layers = tuple(itertools.takewhile(lambda layer: layer.depth_km <= _CORE_KM, rows))
    check_layers(layers)
    return layers


def _vs_km_s(row: Row) -> float | None:
    if row.has("vs_km_s"):
        return row.number("vs_km_s")
    vp_km_s = row.number("vp_km_s")
    if row.has("vp_over_vs"):
        return vp_km_s / row.number("vp_over_vs", 1, math.inf)
    if row.has("vs_over_vp"):
        return vp_km_s * row.number("vs_over_vp", 0, 1)
    if row.has("poisson"):
        poisson = row.number("poisson", 0, 0.5)
        return vp_km_s * math.sqrt((0.5 - poisson) / (1 - poisson))
    return None
