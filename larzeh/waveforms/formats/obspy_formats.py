"""Every format that ObsPy reads, except pickles: loading one runs whatever code it holds."""

from __future__ import annotations

import glob
import math
import struct
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from larzeh.errors import InputError
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet, PacketSpan
from larzeh.waveforms.formats.gathers import first_sample_ns, gather_name, named
from larzeh.waveforms.formats.headers import as_processed, header_instrument
from larzeh.waveforms.formats.miniseed import check_sample_count

if TYPE_CHECKING:
    import obspy

# A header may describe samples that lie in another file.
_HEADER_ONLY_FORMATS = {"CSS", "NNSA_KB_CORE", "Q"}
_MAX_SAMPLES_A_BYTE = 16
_SAC_HEADER_BYTES, _SAC_FOOTER_BYTES = 632, 176
_SAC_SPECTRA_AND_GRIDS = (2, 3, 51)
_ROUNDING = 6e-7
"""The relative error of a sample interval that was kept as a float32, or printed with seven digits."""


class NotWaveformError(InputError):
    """A file of some other kind, such as the notes or the station list in a folder of waveforms."""


def read_other(path: Path, name: str, kind: str) -> list[Packet]:
    _headers(path, name, kind)
    traces = _read(path, name, kind, headonly=False)
    return list(map(_packet, _spans(traces, gather_name(name)), traces))


def scan_other(path: Path, name: str, kind: str) -> list[PacketSpan]:
    return _spans(_headers(path, name, kind), gather_name(name))


def trace_packets(traces: Iterable[obspy.Trace]) -> list[Packet]:
    """Packets of traces in memory, which may have been processed since their headers were read."""
    traces = list(traces)
    return [
        _packet(replace(span, header=as_processed(span.header, trace)), trace)
        for span, trace in zip(_spans(traces, ""), traces, strict=True)
    ]


def _packet(span: PacketSpan, trace: obspy.Trace) -> Packet:
    codes = span.network, span.station, span.location, span.channel
    return Packet(*codes, span.start_ns, span.rate_hz, trace.data, header=span.header)


def _spans(traces: Iterable[obspy.Trace], gather: str) -> list[PacketSpan]:
    headers = [trace.stats for trace in traces]
    return named([_span(stats, is_from_file=bool(gather)) for stats in headers], headers, gather)


def _span(stats: Any, is_from_file: bool) -> PacketSpan:
    header, rate_hz = header_instrument(stats), _rate_hz(stats)
    start_ns = first_sample_ns(stats) if is_from_file else stats.starttime.ns
    last_ns = start_ns + (round(max(stats.npts - 1, 0) * NS / rate_hz) if rate_hz > 0 else 0)
    channel = stats.channel or (header and header.component) or ""
    return PacketSpan(
        stats.network,
        stats.station,
        stats.location,
        channel,
        start_ns,
        last_ns,
        rate_hz,
        stats.npts,
        header=header,
    )


def _rate_hz(stats: Any) -> float:
    """ObsPy rounds SAC's interval to a microsecond, which at 128 Hz is 1.4 s in six hours."""
    interval_s = float(stats.get("sac", {}).get("delta", 0))
    if not interval_s > 0 or abs(round(interval_s, 6) - stats.delta) > _ROUNDING * stats.delta:
        return float(stats.sampling_rate)
    if float(np.float32(interval_s)) == interval_s:
        for digits in range(1, 5):
            for rate_hz in (float(f"{1 / interval_s:.{digits}g}"), 1 / float(f"{interval_s:.{digits}g}")):
                if abs(rate_hz * interval_s - 1) < _ROUNDING:
                    return rate_hz
    return 1 / interval_s


def format_of(path: Path, name: str) -> str:
    from obspy.core.util.base import ENTRY_POINTS

    if not path.stat().st_size:
        raise NotWaveformError(f"{name}: the file is empty")
    # Even ObsPy's test for a pickle unpickles it.
    if kind := matching_format(path, "waveform", (k for k in ENTRY_POINTS["waveform"] if k != "PICKLE")):
        return kind
    raise NotWaveformError(
        f"{name}: not a waveform file; give miniSEED, SAC or another format that ObsPy reads (but no pickle)"
    )


def matching_format(path: Path, group: str, kinds: Iterable[str]) -> str | None:
    """The first of some of ObsPy's formats for a `waveform` or an `event` that the file is in."""
    from obspy.core.util.base import ENTRY_POINTS
    from obspy.core.util.misc import buffered_load_entry_point

    for kind in kinds:
        try:
            with warnings.catch_warnings(action="ignore"):
                source = ENTRY_POINTS[group][kind].dist
                package = getattr(source, "key", None) or source.name  # ObsPy 1.4 has only the key.
                if buffered_load_entry_point(package, f"obspy.plugin.{group}.{kind}", "isFormat")(str(path)):
                    return kind
        except Exception:  # A format's test may raise anything on a file of another kind.
            continue
    return None


def _headers(path: Path, name: str, kind: str) -> obspy.Stream:
    stream = _read(path, name, kind, headonly=True)
    claimed = sum(trace.stats.npts for trace in stream)
    check_sample_count(claimed, name)
    if kind not in _HEADER_ONLY_FORMATS and claimed > _MAX_SAMPLES_A_BYTE * path.stat().st_size:
        raise InputError(f"{name}: claims {claimed} samples, more than it can hold; copy it again")
    return stream


def _read(path: Path, name: str, kind: str, headonly: bool) -> obspy.Stream:
    import obspy

    # ObsPy takes the footer of SAC's version 7 for damage, so the size is checked here.
    options = {"fsize": False} if kind == "SAC" else {}
    try:
        with warnings.catch_warnings(action="ignore"):
            stream = obspy.read(
                glob.escape(str(path)), format=kind, headonly=headonly, check_compression=False, **options
            )
    except Exception as error:  # ObsPy's readers share no narrower base.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{name}: ObsPy cannot read this {kind} file ({cause}); copy it again, or convert it to miniSEED"
        ) from error
    if kind == "SAC":
        _finish_sac(stream[0].stats, path, name)
    if (
        kind == "SEGY"
        and (interval_us := stream.stats.binary_file_header.sample_interval_in_microseconds) > 0
    ):
        for trace in stream:
            if trace.stats.segy.trace_header.sample_interval_in_ms_for_this_trace <= 0:
                trace.stats.delta = interval_us / 1e6
    return stream


def _finish_sac(stats: Any, path: Path, name: str) -> None:
    """Checks a SAC file's kind and size, and takes the exact times from version 7's footer."""
    sac, end = stats.sac, _SAC_HEADER_BYTES + 4 * stats.npts
    is_uneven = sac.get("leven") == 0 and path.stat().st_size >= end + 4 * stats.npts
    if is_uneven or sac.get("iftype") in _SAC_SPECTRA_AND_GRIDS:
        raise InputError(
            f"{name}: SAC with a spectrum, a grid or uneven samples; give an evenly sampled record"
        )
    if path.stat().st_size < end:
        raise InputError(f"{name}: a SAC file that is cut short of its {stats.npts:,} samples; copy it again")
    if sac.get("nvhdr") != 7 or path.stat().st_size < end + _SAC_FOOTER_BYTES:
        return
    with path.open("rb") as file:
        file.seek(end)
        footer = file.read(16)
    for order in "<>":
        interval_s, begin_s = struct.unpack(f"{order}2d", footer)
        # A program that knows only version 6 may have edited the header and left the footer.
        if math.isclose(interval_s, sac.delta, rel_tol=_ROUNDING):
            sac.delta, stats.delta = interval_s, round(interval_s, 6)
            if math.isclose(begin_s, float(sac.get("b", 0)), rel_tol=_ROUNDING):
                stats.starttime += begin_s - float(sac.get("b", 0))
