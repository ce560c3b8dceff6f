"""A layered velocity model, read from a table."""

import math
import os

from larzeh.errors import InputError, UsageError
from larzeh.seismology.travel_times import Layer, check_layers
from larzeh.tables.rows import Row, read_table

VP_OVER_VS = 1.73
"""The ratio of a Poisson solid, for layers that give no S speed."""

_ALIASES = {
    "depth_km": ["depth", "top", "top_km", "top_depth", "depth_top", "depth_to_top", "layer_top"],
    "vp_km_s": ["vp", "p_velocity", "p_wave_velocity", "p_speed", "velocity_p", "pvel", "alpha"],
    "vs_km_s": ["vs", "s_velocity", "s_wave_velocity", "s_speed", "velocity_s", "svel", "beta"],
    "vp_over_vs": ["vp_vs", "vp_vs_ratio", "vp_to_vs", "ratio_vp_vs"],
    "vs_over_vp": ["vs_vp", "vs_vp_ratio"],
    "poisson": ["poisson_ratio", "poissons_ratio"],
}
_FALLBACKS = {"depth_km": ["z"], "vp_over_vs": ["ratio"]}


def read_layers(path: str | os.PathLike[str]) -> tuple[Layer, ...]:
    """Layers from a table with the depth of each one's top, vp and, if known, vs or a ratio that gives it."""
    table = read_table(path, ["depth_km", "vp_km_s"], _ALIASES, fallbacks=_FALLBACKS)
    has_ratio = {"vp_over_vs", "vs_over_vp", "poisson"} & set(table.columns)
    table.warn_of_unknown(**{} if has_ratio else {"vs_km_s": f"vs is vp / {VP_OVER_VS}"})
    layers = tuple(
        Layer(row.number("depth_km", -10, 1000), row.number("vp_km_s"), _vs_km_s(row)) for row in table
    )
    try:
        check_layers(layers)
    except UsageError as error:
        raise InputError(f"{path}: {error}") from error
    return layers


def _vs_km_s(row: Row) -> float:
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
    return vp_km_s / VP_OVER_VS
