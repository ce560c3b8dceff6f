"""Files and ObsPy streams to packets."""

from __future__ import annotations

import glob
import heapq
import math
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from pymseed import PymseedError

from larzeh.errors import InputError, UsageError
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet, PacketSpan
from larzeh.waveforms.formats.containers import members
from larzeh.waveforms.formats.headers import reconciled
from larzeh.waveforms.formats.miniseed import holds_records, is_miniseed, read_miniseed, scan_miniseed
from larzeh.waveforms.formats.obspy_formats import (
    NotWaveformError,
    format_of,
    read_other,
    scan_other,
    trace_packets,
)

if TYPE_CHECKING:
    import obspy

PathLike = str | os.PathLike[str]


def find_files(inputs: PathLike | Iterable[PathLike], kind: str = "a waveform file") -> list[Path]:
    """The files that paths, folders and globs name, each once. Hidden files in folders are left out."""
    found: dict[str, Path] = {}
    for given in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        files = [file for match in _matches(os.fspath(given)) for file in _files_under(match, set())]
        if not files:
            raise InputError(f"{given}: holds no files; name {kind}, a folder of them or a glob")
        for file in files:
            found.setdefault(os.path.realpath(file), file)
    return list(found.values())


def looks_like_waveforms(path: Path) -> bool:
    """A file so named that cannot be read is damaged, not a stray."""
    return bool(
        {".mseed", ".miniseed", ".msd", ".ms", ".seed", ".sac"} & set(map(str.lower, path.suffixes[-2:]))
    )


def _matches(given: str) -> list[Path]:
    if given and os.path.lexists(given):
        return [Path(given)]
    pattern = os.path.expanduser(given)  # noqa: PTH111 (Path would drop a trailing slash and raise on ~nobody)
    matches = sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207 (Path.glob takes no absolute pattern)
    if not matches:
        raise InputError(f"{given}: no such file or folder; check the path")
    return [Path(match) for match in matches]


def _files_under(path: Path, visited: set[Path]) -> Iterator[Path]:
    if not path.is_dir():
        yield path
    elif path.resolve() not in visited:  # Archives are often trees of links, and links can loop.
        visited.add(path.resolve())
        try:
            children = sorted(path.iterdir())
        except OSError:
            yield path  # Reading it names the cause, and its neighbours are still used.
            return
        for child in children:
            if not child.name.startswith(".") and (child.is_dir() or child.is_file()):
                yield from _files_under(child, visited)


def read_packets(
    path: PathLike,
    warn: Callable[[str], None] | None = None,
    start_ns: int | None = None,
    end_ns: int | None = None,
    station: str | None = None,
    flags: bool = False,
) -> list[Packet]:
    """Every continuous stretch in a file, `trimmed` to a window if one is given.

    `warn` hears of damaged parts that were left out. With `station`, other stations may be left out.
    With `flags`, packets carry miniSEED's quality flags, which takes a few times longer.
    """
    warn = warn or (lambda _: None)

    def read(file: Path, name: str) -> list[Packet]:
        if kind := _other_format(file, name):
            return read_other(file, name, kind)
        return read_miniseed(file, name, warn, start_ns, end_ns, station, flags)

    packets = _from_members(Path(path), read, warn)
    return packets if start_ns is None and end_ns is None else trimmed(packets, start_ns, end_ns)


def scan(path: PathLike, warn: Callable[[str], None] | None = None) -> list[PacketSpan]:
    """What `read_packets` would give, from the headers alone. `warn` hears of an archive's bad members."""

    def read(file: Path, name: str) -> list[PacketSpan]:
        kind = _other_format(file, name)
        return scan_other(file, name, kind) if kind else scan_miniseed(file, name)

    return _from_members(Path(path), read, warn or (lambda _: None))


def _other_format(file: Path, name: str) -> str | None:
    """ObsPy's name for the file's format, or None for miniSEED."""
    return None if is_miniseed(file) or holds_records(file) else format_of(file, name)


def _from_members(path: Path, read: Callable[[Path, str], list], warn: Callable[[str], None]) -> list:
    found: list = []
    errors: list[InputError] = []
    any_read = False
    try:
        for file, name in members(path, warn):
            try:
                found += read(file, name)
                any_read = True
            except InputError as error:
                errors.append(error)
            except (ValueError, ArithmeticError, PymseedError) as error:  # A header's values can be anything.
                errors.append(InputError(f"{name}: a damaged header ({error}); copy it again"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error})") from error
    damage = [error for error in errors if not isinstance(error, NotWaveformError)]
    if not any_read:
        raise (damage or errors or [NotWaveformError(f"{path}: holds no waveforms")])[0]
    for fault in damage:
        warn(str(fault))
    return found


def packets_from_stream(stream: obspy.Stream | obspy.Trace | Iterable[obspy.Trace]) -> list[Packet]:
    """Packets that share the traces' samples, which Larzeh never writes to."""
    traces = [stream] if hasattr(stream, "stats") else stream
    return reconciled(trace_packets(traces))


def trimmed(packets: Iterable[Packet], start_ns: int | None, end_ns: int | None) -> list[Packet]:
    """The samples from `start_ns` up to but not including `end_ns`. None leaves a side open."""
    kept = []
    for packet in packets:
        if _is_timed(packet):
            first = 0 if start_ns is None else _samples_before(packet, start_ns)
            stop = len(packet.samples) if end_ns is None else _samples_before(packet, end_ns)
            if first < stop:
                kept.append(packet.part(first, stop))
    return kept


def in_chunks(packets: Iterable[Packet], seconds: float) -> Iterator[list[Packet]]:
    """The packets cut at every multiple of `seconds`, in time order, as a live link would give them."""
    if not 1e-3 <= seconds <= 1e9:
        raise UsageError(f"a chunk must be at least 0.001 s long and finite, not {seconds}")
    step_ns = round(seconds * NS)
    ordered = sorted(packets, key=lambda packet: packet.start_ns)
    due = [(packet.start_ns // step_ns, rank, 0) for rank, packet in enumerate(ordered)]
    while due:
        tick, chunk = due[0][0], []
        while due and due[0][0] == tick:
            _, rank, first = heapq.heappop(due)
            packet = ordered[rank]
            if not _is_timed(packet):
                chunk.append(packet)
                continue
            stop = max(first + 1, _samples_before(packet, (tick + 1) * step_ns))
            chunk.append(packet.part(first, stop))
            if stop < len(packet.samples):
                heapq.heappush(due, (max(tick + 1, packet.time_ns(stop) // step_ns), rank, stop))
        yield chunk


def _is_timed(packet: Packet) -> bool:
    return 0 < packet.rate_hz < math.inf


def _samples_before(packet: Packet, time_ns: int) -> int:
    count = math.ceil((time_ns - packet.start_ns - 0.5) * packet.rate_hz / NS)
    return min(max(count, 0), len(packet.samples))
