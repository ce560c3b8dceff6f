"""SDS trees, YEAR/NET/STA/CHA.D/NET.STA.LOC.CHA.D.YEAR.DAY, whose names say what each file holds."""

import glob
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from larzeh.archive.inputs.selection import DAY_NS, Selection
from larzeh.archive.jobs.plan import SPILL_NS
from larzeh.errors import InputError
from larzeh.times import NS, from_datetime, to_datetime
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.formats.miniseed import bisected_packets, outer_records
from larzeh.waveforms.joining import joined
from larzeh.waveforms.reading import read_packets, trimmed

_YEAR = "[12][0-9][0-9][0-9]"
_NAME = re.compile(rf"([\w-]*)\.([\w-]+)\.([\w-]*)\.(\w+)\.D\.({_YEAR})\.([0-3]\d\d)")


class DayFile(NamedTuple):
    codes: tuple[str, str, str, str]
    start_ns: int

    @property
    def reach_ns(self) -> tuple[int, int]:
        """The times at which it may be needed: a day's file gives context to the days on either side."""
        return self.start_ns - DAY_NS, self.start_ns + 2 * DAY_NS


def day_file(path: Path) -> DayFile | None:
    """What a file holds, if both its name and its place follow SDS."""
    match = _NAME.fullmatch(path.name)
    if match is None:
        return None
    network, station, location, channel, year, day = match.groups()
    if path.absolute().parts[-5:-1] != (year, network, station, f"{channel}.D"):
        return None
    return DayFile((network, station, location, channel), _new_year_ns(int(year)) + (int(day) - 1) * DAY_NS)


def day_path(folder: Path, codes: tuple[str, ...], time_ns: int) -> Path | None:
    """The file for a channel's records that start on that day. None if SDS cannot spell its codes."""
    codes = tuple(map(str.upper, codes))
    (network, station, _, channel), day = codes, to_datetime(time_ns)
    name = f"{'.'.join(codes)}.D.{day:%Y.%j}"
    return (
        Path(folder, f"{day:%Y}", network, station, f"{channel}.D", name) if _NAME.fullmatch(name) else None
    )


def read_window(folders: Iterable[Path], code: str, start_ns: int, end_ns: int) -> list[Packet]:
    """Every channel of the station NET.STA from `start_ns` up to `end_ns`, with no index to build.

    The files may be growing. Only those with a gap or a late record in the window are read through.
    """
    network, _, station = map(glob.escape, code.partition("."))
    channels = defaultdict(list)
    for folder in folders:
        for number in range((start_ns - SPILL_NS) // DAY_NS, end_ns // DAY_NS + 1):
            day = to_datetime(number * DAY_NS)
            for path in folder.glob(f"{day:%Y}/{network or '*'}/{station}/*.D/*.D.{day:%Y.%j}"):
                channels[path.name[: -len("YYYY.DDD")]].append(path)

    def window(paths: list[Path], is_thorough: bool) -> list[Packet]:
        packets = []
        for path in paths:
            with suppress(OSError, InputError):  # It may have just been pruned.
                if is_thorough:
                    packets += read_packets(path, None, start_ns, end_ns)
                else:
                    packets += bisected_packets(path, start_ns, end_ns)
        return trimmed(joined(sorted(packets, key=lambda packet: packet.start_ns)), start_ns, end_ns)

    found = []
    for _, paths in sorted(channels.items()):
        quick = window(paths, is_thorough=False)
        is_whole = (
            len(quick) == 1 and len(quick[0].samples) + 1 >= (end_ns - start_ns) * quick[0].rate_hz / NS
        )
        found += quick if is_whole else window(paths, is_thorough=True)
    return found


def disagreement(path: Path, day: DayFile) -> tuple[str, str, str, str] | None:
    """The codes of the file's first or last record, if those or its date are not what the name says."""
    try:
        records = outer_records(path)
    except OSError:
        return None  # Reading it names the cause.
    for codes, start_ns in records:
        same = all(
            a.strip(" -").upper() == b.strip(" -").upper() for a, b in zip(codes, day.codes, strict=True)
        )
        if not same or not -SPILL_NS <= start_ns - day.start_ns < DAY_NS + SPILL_NS:
            return day.codes if same else codes
    return None


def selected_branches(folder: Path, selection: Selection) -> list[Path] | None:
    """The parts of an SDS tree that are worth listing. None for any other folder."""
    if not folder.is_dir() or not any(folder.glob(f"{_YEAR}/*/*/*.D")):
        return None
    return list(_branches(folder, selection, ()))


def _branches(folder: Path, selection: Selection, above: tuple[str, ...]) -> Iterator[Path]:
    for child in sorted(folder.glob("[!.]*")):
        names = (*above, child.name)
        if len(names) < 3 and re.fullmatch(_YEAR, names[0]) and any(child.glob("*")):
            yield from _branches(child, selection, names)
        elif len(names) < 3 or not any(child.glob("*.D")) or _is_selected(selection, *names):
            yield child


def _is_selected(selection: Selection, year: str, network: str, station: str) -> bool:
    # The days on either side of a year hold its first and last minutes' context.
    reach = _new_year_ns(int(year)) - DAY_NS, _new_year_ns(int(year) + 1) + DAY_NS
    return selection.wants(network, station) and selection.overlaps(*reach)


def _new_year_ns(year: int) -> int:
    return from_datetime(datetime(year, 1, 1))
