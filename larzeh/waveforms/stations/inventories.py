"""StationXML, dataless SEED, SeisComP XML and RESP, read by ObsPy and reduced to what Larzeh uses."""

from __future__ import annotations

import io
import math
import re
import warnings
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from larzeh.errors import InputError
from larzeh.tables.text import peek, read_text
from larzeh.waveforms.instruments import (
    ALWAYS_NS,
    DERIVATIVES,
    Gain,
    Orientation,
    Quantity,
    Response,
    parse_unit,
)
from larzeh.waveforms.stations.lookup import Position, Station, plain_location, sensor_elevation_m

MAX_INVENTORY_BYTES = 256 << 20
_XML_ROOTS = {
    "FDSNStationXML": "STATIONXML",
    "seiscomp": "SC3ML",
    "inventory": "INVENTORYXML",
    "xseed": "XSEED",
}
_NAMES = {"STATIONXML": "StationXML", "SC3ML": "SeisComP XML", "INVENTORYXML": "ArcLink XML"}
_XML_ROOT = re.compile(r"<(?:\w+:)?([A-Za-z]\w*)")


class NotStationsError(InputError):
    """A file that is no station file, such as the notes in a folder of them."""


def inventory_format(path: Path, name: str) -> str | None:
    """ObsPy's name for the file's format, or None for a table."""
    head = peek(path)
    if head.lstrip().startswith("<"):
        root = _XML_ROOT.search(re.sub(r"(?s)<!--.*?(-->|$)", "", head))
        if root and root[1] not in _XML_ROOTS:
            cause = f"XML with the root {root[1]}, not StationXML or SeisComP XML"
            raise NotStationsError(f"{name}: {cause}; download it again, or use a CSV")
        return _XML_ROOTS[root[1]] if root else "STATIONXML"
    if head.startswith("000001V"):
        return "SEED"
    return "RESP" if re.search(r"(?m)^B05[02]F0\d ", head) else None


def read_inventory(path: Path, name: str, kind: str) -> Iterator[Station]:
    """Each epoch of each station. RESP holds no places, so those are NaN."""
    import obspy

    if path.stat().st_size > MAX_INVENTORY_BYTES:
        limit = f"{MAX_INVENTORY_BYTES >> 20} MiB"
        raise InputError(
            f"{name}: larger than the {limit} that it may be; split it, or ask for level=channel"
        )
    content = (
        read_text(path, MAX_INVENTORY_BYTES).encode("ascii", "replace")
        if kind == "RESP"
        else path.read_bytes()
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            inventory = obspy.read_inventory(io.BytesIO(content.lstrip()), format=kind)
    except Exception as error:  # ObsPy raises whatever its parser trips on.
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{name}: not valid {_NAMES.get(kind, kind)} ({cause}); download it again, or use a CSV"
        ) from error
    for network in inventory:
        for station in network:
            place = (math.nan, math.nan, 0.0) if kind == "RESP" else _place(station)
            yield Station(
                f"{network.code.strip()}.{station.code.strip()}",
                *place,
                (station.site.name if station.site else "") or "",
                tuple(gain for channel in station if (gain := _gain(channel))),
                *_epoch(station),
                tuple(_orientation(channel) for channel in station if channel.dip is not None),
                positions=() if kind == "RESP" else _positions(station),
            )


def _place(station: Any) -> tuple[float, float, float]:
    return float(station.latitude), float(station.longitude), float(station.elevation)


def _positions(station: Any) -> tuple[Position, ...]:
    own, positions = _place(station), []
    for channel in station:
        latitude, longitude, elevation_m = _place(channel)
        location, code, *epoch = _scope(channel)
        elevation_m = sensor_elevation_m(elevation_m, float(channel.depth), own[2])
        place = (latitude, longitude) if latitude or longitude else own[:2]
        positions.append(Position(*place, elevation_m, location, code[:2] + "*", *epoch))
    is_apart = any((each.latitude, each.longitude, each.elevation_m) != own for each in positions)
    return tuple(dict.fromkeys(positions)) if is_apart else ()


def _epoch(item: Any) -> tuple[int, int]:
    start, end = item.start_date, item.end_date
    return -ALWAYS_NS if start is None else start.ns, ALWAYS_NS if end is None else end.ns


def _scope(channel: Any) -> tuple[str, str, int, int]:
    return plain_location(channel.location_code), channel.code.upper(), *_epoch(channel)


def _orientation(channel: Any) -> Orientation:
    azimuth_deg = None if channel.azimuth is None else float(channel.azimuth)
    return Orientation(float(channel.dip), azimuth_deg, *_scope(channel))


def _gain(channel: Any) -> Gain | None:
    """The overall sensitivity, or the stages' product where that lacks a value or a unit."""
    if channel.response is None:
        return None
    overall, stages = channel.response.instrument_sensitivity, channel.response.response_stages
    stage_gains = [stage.stage_gain for stage in stages if stage.stage_gain is not None]
    product = math.prod(stage_gains) if stage_gains else 0.0
    stage_unit = parse_unit(stages[0].input_units or "") if stages else None
    unit = parse_unit(overall.input_units or "") if overall else None
    ends_in_counts = any("count" in (stage.output_units or "").lower() for stage in stages)
    if unit and overall.value:
        value, frequency_hz = overall.value, overall.frequency
    elif stage_unit and product and ends_in_counts:
        value, frequency_hz, unit = product, stages[0].stage_gain_frequency, stage_unit
    elif stage_unit and overall and overall.value:
        value, frequency_hz, unit = overall.value, overall.frequency, stage_unit
    else:
        return None
    if not math.isfinite(value):
        return None
    response = _response(stages, stage_unit[0], unit[0], frequency_hz) if stage_unit else None
    sign = -1 if value < 0 or product < 0 else 1
    return Gain(abs(float(value)) / unit[1], unit[0], *_scope(channel), sign, response)


def _response(stages: list[Any], given: Quantity, wanted: Quantity, at_hz: float | None) -> Response | None:
    zeros: list[complex] = []
    poles: list[complex] = []
    sign = 1.0
    for stage in stages:
        kind = getattr(stage, "pz_transfer_function_type", "")
        if kind.startswith("LAPLACE"):
            to_radians = 2 * math.pi if "HERTZ" in kind else 1.0
            zeros += [complex(zero) * to_radians for zero in stage.zeros]
            poles += [complex(pole) * to_radians for pole in stage.poles]
            sign *= math.copysign(1, stage.normalization_factor or 1)
            at_hz = at_hz or stage.normalization_frequency
    if not poles:
        return None
    # A response to displacement has one more zero at the origin than the same one to velocity.
    for _ in range(DERIVATIVES[wanted] - DERIVATIVES[given]):
        zeros.remove(0j) if 0j in zeros else poles.append(0j)
    zeros += [0j] * (DERIVATIVES[given] - DERIVATIVES[wanted])
    return _scaled(tuple(zeros), tuple(poles), sign, float(at_hz or 0))


@lru_cache(maxsize=1024)  # A network has few kinds of sensor, so its channels share these.
def _scaled(
    zeros: tuple[complex, ...], poles: tuple[complex, ...], sign: float, at_hz: float
) -> Response | None:
    with np.errstate(all="ignore"):
        size = float(abs(Response(zeros, poles).at(at_hz)))
    return Response(zeros, poles, sign / size) if 0 < size < math.inf else None
