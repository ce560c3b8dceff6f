"""Where a job's samples come from."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.reading import read_packets


class Source(Protocol):
    def stamp(self) -> str:
        """Text that changes if the data does, so that a resumed run never mixes old picks with new data."""
        ...

    def read(self, start_ns: int, end_ns: int, warn: Callable[[str], None]) -> list[Packet]:
        """Packets that hold at least what lies between the two times."""
        ...


@dataclass(frozen=True, slots=True)
class File:
    path: str
    shared: bool = False
    """Whether it holds several stations, so that the next job is likely to need it too."""

    def stamp(self) -> str:
        try:
            status = Path(self.path).stat()
        except OSError:
            return self.path
        return f"{self.path} {status.st_size} {status.st_mtime_ns}"

    def read(self, start_ns: int, end_ns: int, warn: Callable[[str], None]) -> list[Packet]:
        return read_packets(self.path, warn)


@dataclass(frozen=True, eq=False)
class InMemory:
    packets: Sequence[Packet]

    def stamp(self) -> str:
        return f"memory {id(self)}"

    def read(self, start_ns: int, end_ns: int, warn: Callable[[str], None]) -> list[Packet]:
        return list(self.packets)


class Reader(threading.local):
    """Keeps a file of many stations from one job to the next, so that it is decoded once."""

    def __init__(self) -> None:
        self._kept: dict[tuple[str, int, int], list[Packet]] = {}

    def keep_only(self, sources: Sequence[Source], start_ns: int, end_ns: int) -> None:
        keys = [(source.stamp(), start_ns, end_ns) for source in sources] if self._kept else []
        self._kept = {key: self._kept[key] for key in keys if key in self._kept}

    def read(self, source: Source, start_ns: int, end_ns: int, warn: Callable[[str], None]) -> list[Packet]:
        if not (isinstance(source, File) and source.shared):
            return source.read(start_ns, end_ns, warn)
        key = source.stamp(), start_ns, end_ns
        if key not in self._kept:
            self._kept[key] = source.read(start_ns, end_ns, warn)
        return self._kept[key]
