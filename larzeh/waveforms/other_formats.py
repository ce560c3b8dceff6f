"""Every format that ObsPy reads, except pickles: loading one runs whatever code it holds."""

from __future__ import annotations

import glob
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from larzeh.errors import InputError
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet, Span

if TYPE_CHECKING:
    import obspy

MAX_SAMPLES = 500_000_000
# A header may describe samples that lie in another file.
_HEADER_ONLY_FORMATS = {"CSS", "NNSA_KB_CORE", "Q"}
_MAX_SAMPLES_A_BYTE = 16


class NotWaveformError(InputError):
    """A file of some other kind, such as the notes or the station list in a folder of waveforms."""


def read_other(path: Path, name: str, kind: str) -> list[Packet]:
    _headers(path, name, kind)
    return [trace_packet(trace) for trace in _read(path, name, kind, headonly=False)]


def scan_other(path: Path, name: str, kind: str) -> list[Span]:
    spans = []
    for trace in _headers(path, name, kind):
        stats = trace.stats
        last_ns = stats.starttime.ns + round(max(stats.npts - 1, 0) * stats.delta * NS)
        spans.append(Span(*_codes(stats), stats.starttime.ns, last_ns, stats.sampling_rate, stats.npts))
    return spans


def trace_packet(trace: obspy.Trace) -> Packet:
    return Packet(*_codes(trace.stats), trace.stats.starttime.ns, trace.stats.sampling_rate, trace.data)


def _codes(stats: obspy.core.Stats) -> tuple[str, str, str, str]:
    return stats.network, stats.station, stats.location, stats.channel


def format_of(path: Path, name: str) -> str:
    from obspy.core.util.base import ENTRY_POINTS
    from obspy.core.util.misc import buffered_load_entry_point

    if not path.stat().st_size:
        raise NotWaveformError(f"{name}: the file is empty")
    for kind, entry in ENTRY_POINTS["waveform"].items():
        if kind == "PICKLE":  # Even ObsPy's test for the format unpickles.
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                is_format = buffered_load_entry_point(
                    entry.dist.name, f"obspy.plugin.waveform.{kind}", "isFormat"
                )
                if is_format(str(path)):
                    return str(kind)
        except Exception:  # A format's test may raise anything on a file of another kind.
            continue
    raise NotWaveformError(
        f"{name}: not a waveform file; give miniSEED, SAC or another format that ObsPy reads (but no pickle)"
    )


def _headers(path: Path, name: str, kind: str) -> obspy.Stream:
    stream = _read(path, name, kind, headonly=True)
    claimed = sum(trace.stats.npts for trace in stream)
    if claimed > MAX_SAMPLES:
        raise InputError(f"{name}: claims {claimed} samples, and a file may hold {MAX_SAMPLES}; split it")
    if kind not in _HEADER_ONLY_FORMATS and claimed > _MAX_SAMPLES_A_BYTE * path.stat().st_size:
        raise InputError(f"{name}: claims {claimed} samples, more than it can hold; copy it again")
    return stream


def _read(path: Path, name: str, kind: str, headonly: bool) -> obspy.Stream:
    import obspy

    try:
        with warnings.catch_warnings(action="ignore"):
            return obspy.read(glob.escape(str(path)), format=kind, headonly=headonly, check_compression=False)
    except Exception as error:  # ObsPy's readers share no narrower base.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{name}: a damaged {kind} file ({cause}); copy it again") from error
