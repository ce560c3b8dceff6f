"""Names and start times for traces that have no codes, such as those of SEG-Y, SU and SEG2 gathers."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from larzeh.errors import InputError
from larzeh.tables.times import parse_time
from larzeh.times import NS
from larzeh.waveforms.blocks import PacketSpan

MAX_NAME_CHARS = 24
_SUFFIXES = re.compile(r"(?i)(\.(se?gy|su|se?g2|dat|wav|sac|gz|bz2|xz))+$")


def gather_name(file_name: str) -> str:
    """The network code of a file's nameless traces, which keeps two shots apart."""
    stem = _SUFFIXES.sub("", re.split(r"[/\\:]", file_name)[-1])
    return re.sub(r"[^A-Za-z0-9]+", "-", stem)[-MAX_NAME_CHARS:].strip("-")


def named(spans: Sequence[PacketSpan], headers: Sequence[Any], gather: str) -> list[PacketSpan]:
    """The spans, of which those that no code tells apart become stations numbered from 1.

    `headers` are their ObsPy stats. With a `gather` name, even a lone nameless trace gets codes.
    """
    nameless = [rank for rank, span in enumerate(spans) if not span.station]
    own = [spans[rank] for rank in nameless]
    if not _collide(own, [span.channel for span in own]) and not (gather and not all(s.channel for s in own)):
        return list(spans)
    directions = [str(headers[rank].get("seg2", {}).get("REGISTRATION_DIRECTION", "")) for rank in nameless]
    numbers = [_receiver(headers[rank]) for rank in nameless]
    if sorted(directions) == ["X", "Y", "Z"]:
        own = [replace(span, channel=direction) for span, direction in zip(own, directions, strict=True)]
        numbers = [1, 1, 1]
    elif min(numbers) < 1 or _collide(own, numbers):
        numbers = list(range(1, len(own) + 1))
    result = list(spans)
    for rank, span, number in zip(nameless, own, numbers, strict=True):
        result[rank] = replace(span, network=span.network or gather, station=str(number))
    return result


def first_sample_ns(stats: Any) -> int:
    """ObsPy starts a shot's traces at the shot, by the recorder's local clock; the header knows better."""
    start_ns, seg2 = stats.starttime.ns, stats.get("seg2", {})
    if (header := _trace_header(stats)) is not None:
        scalar = header.scalar_to_be_applied_to_times if "segy" in stats else 1
        factor = abs(scalar) ** (1 if scalar > 0 else -1) if abs(scalar) in (10, 100, 1000, 10_000) else 1
        return start_ns + round(header.delay_recording_time * factor * 10**6)
    try:
        if "ACQUISITION_TIME_UTC" in seg2 and "ACQUISITION_DATE_UTC" in seg2:
            start_ns = parse_time(f"{seg2['ACQUISITION_DATE_UTC']} {seg2['ACQUISITION_TIME_UTC']}")
            start_ns += int(seg2.get("ACQUISITION_TIME_MICROSECONDS_UTC", 0)) * 1000
    except InputError:
        start_ns = stats.starttime.ns
    return start_ns + round(float(seg2.get("DELAY", 0)) * NS)


def _trace_header(stats: Any) -> Any:
    return (stats.get("segy") or stats.get("su") or {}).get("trace_header")


def _receiver(stats: Any) -> int:
    if (header := _trace_header(stats)) is not None:
        return int(header.trace_number_within_the_original_field_record)
    number = str(stats.get("seg2", {}).get("CHANNEL_NUMBER", ""))
    return int(number) if number.isdecimal() else 0


def _collide(spans: Sequence[PacketSpan], names: Sequence[Any]) -> bool:
    """Whether two traces of one name run side by side for most of the first."""
    ordered = sorted((name, span.start_ns, span.last_ns) for name, span in zip(names, spans, strict=True))
    return any(a[0] == b[0] and b[1] <= (a[1] + a[2]) // 2 for a, b in itertools.pairwise(ordered))
