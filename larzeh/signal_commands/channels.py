"""Channels as they were recorded: read with their gaps left open, and written back unchanged."""

import re
import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from larzeh.archive.inputs.selection import Selection
from larzeh.errors import InputError, UsageError, printable
from larzeh.results import ResultsFolder, has_columns, protect_inputs
from larzeh.signal.checks import find_gaps
from larzeh.times import NS, iso
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.joining import joined
from larzeh.waveforms.reading import NotWaveformError, find_files, read_packets


@dataclass
class Recordings:
    """`channels` holds each channel's stretches without a gap, in order of time."""

    files: list[Path]
    channels: list[list[Packet]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def report(self, problem: str) -> None:
        self.problems.append(problem)
        tqdm.write(printable(problem), sys.stderr)

    def protect(self, outputs: Sequence[Path]) -> None:
        """Refuse outputs that are folders or inputs."""
        for path in outputs:
            if path.is_dir():
                raise UsageError(f"{path}: a folder, where a file is to be written; name another")
        protect_inputs(self.files, outputs)

    def results(
        self, folder: Path, command: str, names: Sequence[str], columns: Sequence[str]
    ) -> ResultsFolder:
        """The folder for a command's files, of which the first is a table with those columns."""
        self.protect([folder / name for name in names])
        return ResultsFolder(folder, command, names, lambda _: has_columns(folder / names[0], columns))


def read_recordings(inputs: Sequence[str], selection: Selection, zero_run: int | None = None) -> Recordings:
    """Masked samples, NaN and, if `zero_run` is given, so many zeros in a row count as gaps."""
    recordings = Recordings([])
    pieces: dict[tuple[str, float], list[Packet]] = defaultdict(list)
    named = {Path(given) for given in inputs}
    for path in find_files(inputs):
        try:
            packets = read_packets(path, recordings.report, selection.start_ns, selection.end_ns)
        except InputError as error:
            if isinstance(error, NotWaveformError) and path not in named:
                continue
            recordings.report(str(error))
            packets = []
        recordings.files.append(path)
        for packet in packets:
            if packet.rate_hz > 0 and packet.samples.dtype.kind in "iuf" and selection.wants(*packet.codes):
                for piece in _sound_pieces(packet, zero_run):
                    pieces[packet.name, packet.rate_hz].append(piece)
    if not pieces:
        raise InputError(f"{', '.join(inputs)}: no samples to work on; check the files and any selection")
    for key in sorted(pieces):
        pieces[key].sort(key=lambda piece: (piece.start_ns, -len(piece.samples)))
        recordings.channels.append(joined(pieces[key]))
    return recordings


def file_names(channels: Sequence[Sequence[Packet]]) -> list[str]:
    """A stem for each channel's files, which no other shares and which cannot leave its folder."""
    names, seen = [], Counter[str]()
    for stretches in channels:
        name = re.sub(r"[^\w.-]", "_", stretches[0].name).strip(".") or "unnamed"
        seen[name.lower()] += 1
        names.append(name if seen[name.lower()] == 1 else f"{name}+{seen[name.lower()]}")
    return names


def index_of(packet: Packet, moment_ns: int) -> int:
    return round((moment_ns - packet.start_ns) * packet.rate_hz / NS)


def unbroken(stretches: Sequence[Packet]) -> Packet:
    if len(stretches) > 1:
        raise InputError(
            f"has a gap or an overlap at {iso(stretches[0].last_ns)}; fill it with `larzeh fill-gaps`, "
            "or keep clear of it with --start and --end"
        )
    return stretches[0]


def _sound_pieces(packet: Packet, zero_run: int | None) -> list[Packet]:
    samples = np.ma.getdata(packet.samples)
    sound = np.isfinite(samples) & ~np.ma.getmaskarray(packet.samples)
    if zero_run:
        for start, stop in find_gaps(samples == 0):
            if stop - start >= zero_run:
                sound[start:stop] = False
    return [replace(packet, samples=samples).part(*ends) for ends in find_gaps(sound)]
